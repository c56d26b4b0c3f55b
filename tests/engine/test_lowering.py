"""Each example and its gradient lower for GPUs and TPUs. No accelerator is needed, and none is run."""

import re
from dataclasses import replace

import equinox as eqx
import jax
import pytest

import jlsmc
from jlsmc._examples import examples


@pytest.mark.parametrize("name", examples())
def test_an_example_and_its_gradient_lower_with_no_callback_and_no_float64(name):
    job = jlsmc.load(examples()[name])
    job = replace(job, precision="float32", report=jlsmc.Report(), scenarios=replace(job.scenarios, count=64))
    numbers, rest = eqx.partition(job, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)

    def epe(leaves):
        result = jlsmc.run(eqx.combine(structure.unflatten(leaves), rest))
        return sum(netting_set.epe for netting_set in result.netting_sets.values())

    exported = jax.export.export(jax.jit(jax.value_and_grad(epe)), platforms=["cuda", "tpu"])(leaves)
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert not re.search(r"[<x]f64>", text)
    # A GPU or a TPU would otherwise round the operands of a matrix product.
    products = re.findall(r"dot_general %.*", text)
    assert products and all("HIGHEST" in product for product in products)
