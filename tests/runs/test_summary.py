"""A long summary prints briefly, and still holds every row."""

import numpy as np
import pytest

from pdjax.runs.summary import Summary
from pdjax.targets.layout import element_names


def summary_of(**shapes):
    names = element_names({name: np.empty(shape) for name, shape in shapes.items()})
    ones = np.ones(len(names))
    sizes = {"ess_bulk": 900 * ones, "ess_tail": 800 * ones, "r_hat": ones.copy()}
    return Summary(names, {"mean": np.arange(len(names)), "sd": ones} | sizes)


def first_words(summary):
    return [line.split()[0] for line in repr(summary).splitlines()[1:] if line]


def test_small_parameters_lead_and_long_arrays_fold():
    summary = summary_of(a=4037, b=(52, 2), beta=7, carrier=16, sd=())
    full = [*(f"beta[{k}]" for k in range(7)), "sd", *(f"carrier[{k}]" for k in range(16))]
    assert first_words(summary)[:-2] == [*full, "folded", "b", "a"]
    assert "a 4,037 0 4036 1 800 1.000" in " ".join(repr(summary).split())
    assert summary.names[0] == "a[0]" and summary.row("a[4036]")["mean"] == 4036


def test_a_short_table_is_printed_whole():
    assert first_words(summary_of(a=50, sd=()))[:-1] == ["sd", *(f"a[{k}]" for k in range(50))]


def test_a_wide_regression_shows_its_first_rows():
    summary = summary_of(beta=125, sigma=())
    assert first_words(summary)[:3] == ["sigma", "beta[0]", "beta[1]"]
    assert "… 115 more" in repr(summary)


@pytest.mark.parametrize("shape", [(), 11])
def test_very_many_names_are_cut_short(shape):
    text = repr(summary_of(**{f"p{k}": shape for k in range(200)}))
    assert len(text.splitlines()) < 80 and "… 140 more" in text


def test_the_worst_mixed_are_named_even_when_folded():
    summary = summary_of(**{"<z>": (100, 2)})
    summary["ess_tail"][7], summary["r_hat"][[7, 9]] = 12, [1.1, 1.3]
    summary["ess_bulk"][[20, 30]] = np.nan
    worst = "Worst mixed: <z>[3, 1], with ESS 12 and R-hat 1.100; <z>[4, 1] has R-hat 1.300."
    assert worst in repr(summary) and "No ESS for <z>[10, 0] and 1 more" in repr(summary)
    assert "Worst mixed: &lt;z&gt;" in summary._repr_html_() and "<z>" not in summary._repr_html_()


def test_a_table_without_r_hat_or_numbers_still_prints():
    names = [f"z[{k}]" for k in range(100)]
    assert "Worst mixed: z[0], with ESS 5." in repr(Summary(names, {"ess": range(5, 105)}))
    assert "folded" in repr(Summary(names, dict.fromkeys(["mean", "sd"], np.full(100, np.nan))))


def test_unfolded_prints_every_row_asked_for():
    summary = summary_of(a=100, ab=100, sd=())
    assert first_words(summary.unfolded())[:-1] == summary.names
    assert first_words(summary.unfolded("sd", "a"))[:-1] == ["sd", *summary.names[:100]]
    assert summary.unfolded("ab[3]")["mean"] == [103]
    with pytest.raises(ValueError, match=r"Did you mean 'sd'\? Choose from: a, ab, sd\.$"):
        summary.unfolded("sds")
    with pytest.raises(TypeError, match="each name by itself"):
        summary.unfolded(["a"])
