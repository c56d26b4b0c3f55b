"""Default curves, as the credit of a job's parties."""

from . import words
from .folder import Entries, Folder
from .nodes import Node


def credit_of(folder: Folder, name: str, needed_by: Node) -> Entries:
    curve = folder.configuration("DefaultCurve", folder.entry("DefaultCurves", [name], needed_by))
    terms = curve.find("Configurations", "Configuration") or curve
    terms.child("Type")
    kind = terms.one_of("Type", "HazardRate", "SpreadCDS")
    recovery = terms.child("RecoveryRate")
    is_given = words.is_number(recovery.value)
    found: Entries = {
        "recovery": float(recovery.value) if is_given else folder.quotes.value(recovery.value, recovery)
    }
    convention = folder.convention(terms.child("Conventions"), "CDS")
    quotes = {}
    for parts, value, node in folder.quotes.listed(terms):
        if not words.is_tenor(parts[-1]):
            raise node.error("only a quote by tenor is supported")
        if words.years(parts[-1]):
            quotes[words.tenor(parts[-1])] = words.percent(value)
    if not quotes:
        raise curve.error("has no quotes")
    tenors = sorted(quotes, key=words.years)
    if kind == "SpreadCDS":
        convention.only("Frequency", words.frequency, "3M")
        convention.only("DayCounter", words.day_count, "ACT/360")
        found["cds"] = {tenor: quotes[tenor] for tenor in tenors}
    else:
        terms.only("DayCounter", words.day_count, "ACT/365F")
        calendar = convention.optional("Calendar", words.calendar, words.NO_HOLIDAYS)
        days = [words.advance(folder.today, tenor, calendar) for tenor in tenors]
        found["hazard_rate"] = {"times": days, "hazard_rates": [quotes[tenor] for tenor in tenors]}
    terms.skip("DiscountCurve", "DayCounter", "BootstrapConfig", "Extrapolation", "AllowNegativeRates")
    curve.skip("Currency")
    curve.check_read()
    return found
