import pandas as pd
from support import clustered, refused

from clusterfx.inferference import diagnose_weights, get_args, interference, logit_integrand

DATA, FORMULA = clustered(), "y | t ~ x + (1|g) | g"


def test_rs_order_of_arguments_and_method_args_give_the_same_fit():
    expected = interference(FORMULA, [0.4, 0.6], DATA).estimates
    for fit in (
        interference(FORMULA, "logit_integrand", logit_integrand, [0.4, 0.6], DATA, "glmer"),
        interference(FORMULA, logit_integrand, allocations=[0.4, 0.6], data=DATA),
        interference(FORMULA, [0.4, 0.6], DATA, method="simple", **{"method.args": {"eps": 1e-4}}),
    ):
        pd.testing.assert_frame_equal(fit.estimates, expected)
    with refused("by position and by name"):
        interference(FORMULA, logit_integrand, propensity_integrand=logit_integrand)


def test_diagnose_weights_takes_the_arguments_of_hist():
    fit = interference(FORMULA, [0.4, 0.6], DATA)
    (ax,) = diagnose_weights(fit, 0.4, breaks="Sturges", col="red", freq=False, xlim=(0, 3)).axes
    assert ax.get_xlim() == (0, 3) and ax.patches[0].get_facecolor() == (1, 0, 0, 1)
    assert round(sum(bar.get_height() * bar.get_width() for bar in ax.patches), 9) == 1
    with refused("no option 'colour'"):
        diagnose_weights(fit, colour="red")


def test_get_args_keeps_what_a_function_names():
    assert get_args(lambda a, b, c: 0, {"b": 1, "c": None}, a=2, b=3, d=4) == {"a": 2, "b": 1}


def test_a_formula_sees_the_callers_own_functions():
    def twice(values):
        return 2 * values

    fit = interference("y | t ~ twice(x) + (1|g) | g", [0.4, 0.6], DATA)
    expected = interference(FORMULA, [0.4, 0.6], DATA)
    pd.testing.assert_frame_equal(fit.estimates, expected.estimates)
