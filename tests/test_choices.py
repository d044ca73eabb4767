import copy
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from vrpopt import Status, Variable, VRPOptimizer, error_bars, minimize
from vrpopt.report import Subject, render

# Where the first has its minimum, the best of them looks worst.
BOWLS = {"oak": (0.0, 0.0, 3.0), "ash": (0.5, -0.5, 2.5), "elm": (2.5, 2.0, 1.0), "fir": (-1.0, 0.5, 4.0)}
WOOD = {
    "wood": Variable("oak", choices=list(BOWLS)),
    "a": Variable(0.5, -4, 4, step=1),
    "b": Variable(0.5, -4, 4, step=1),
}

MATERIALS = {
    "steel": {"E": 210e9, "density": 7850, "price": 1.0},
    "aluminium": {"E": 70e9, "density": 2700, "price": 3.5},
    "titanium": {"E": 110e9, "density": 4500, "price": 25.0},
    "iron": {"E": 170e9, "density": 7200, "price": 0.7},
}
TUBES = {
    f"{d}x{t}": {
        "area": math.pi * t * (d - t) * 1e-6,
        "inertia": math.pi / 64 * (d**4 - (d - 2 * t) ** 4) * 1e-12,
    }
    for d in range(30, 180, 3)
    for t in (2, 3, 4, 5, 6, 8)
}


def bowl(x):
    a, b, depth = BOWLS[x["wood"]]
    return depth + (x["a"] - a) ** 2 + 2 * (x["b"] - b) ** 2


def shelf(x):
    """The cost of a tube on posts that stand `span` apart, and its sag over what is allowed."""
    material, tube = MATERIALS[x["material"]], TUBES[x["tube"]]
    cost = material["price"] * material["density"] * tube["area"] + 40 / x["span"]
    return cost, [5 * 2000 * x["span"] ** 3 / (384 * material["E"] * tube["inertia"]) * 300 - 1]


def least_cost(material, tube):
    longest = (384 * MATERIALS[material]["E"] * TUBES[tube]["inertia"] / (5 * 2000 * 300)) ** (1 / 3)
    return shelf({"material": material, "tube": tube, "span": min(longest, 8)})[0]


def drive(optimizer, function, count, workers=1):
    """Results come back in the reverse order."""
    points = []
    while len(points) < count and not optimizer.done:
        points += (asked := optimizer.ask(workers))
        for x in asked[::-1]:
            optimizer.tell(x, function(x))
    return points


@pytest.mark.parametrize("workers", [1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_choice_is_judged_after_the_other_variables_have_adapted(seed, workers):
    optimizer = VRPOptimizer(WOOD, seed=seed, max_evals=400)
    points = drive(optimizer, bowl, 400, workers)
    result = optimizer.result
    assert result.success
    assert result.x == pytest.approx({"wood": "elm", "a": 2.5, "b": 2.0}, abs=1e-3)
    assert len({tuple(x.values()) for x in points}) == len(points)


@pytest.mark.parametrize("seed", range(2))
def test_a_large_catalogue_costs_far_fewer_evaluations_than_it_has_rows(seed):
    names = np.random.default_rng(seed).permutation(list(TUBES))
    x0 = {
        "material": Variable("aluminium", choices=MATERIALS),
        "tube": Variable("60x4", choices={name: TUBES[name] for name in names}),
        "span": Variable(2, 0.5, 8, log=True),
    }
    result = minimize(shelf, x0, n_constraints=1, seed=seed)
    assert result.success and result.nfev < len(TUBES) * len(MATERIALS) / 6
    assert "of the 1,200 combinations of choices were evaluated" in result.message
    assert result.fun < 1.005 * min(itertools.starmap(least_cost, itertools.product(MATERIALS, TUBES)))


def test_choices_alone():
    def mass(x):
        return TUBES[x["tube"]]["area"], [1 - TUBES[x["tube"]]["inertia"] / 7e-7]

    x0 = {"tube": Variable("60x4", choices=pd.DataFrame(TUBES).T)}
    result = minimize(mass, x0, n_constraints=1, seed=0)
    assert result.success and result.nfev < len(TUBES) / 5
    assert result.fun == min(row["area"] for row in TUBES.values() if row["inertia"] >= 7e-7)

    result = minimize(
        lambda x: [3, 1, 2][[None, True, "c"].index(x["k"])], {"k": Variable(None, choices=[None, True, "c"])}
    )
    assert (result.x, result.nfev, result.status) == ({"k": True}, 3, Status.EXHAUSTED)


def test_a_choice_that_always_fails_is_left_behind():
    for broken in ("oak", "ash"):
        result = minimize(lambda x: None if x["wood"] == broken else bowl(x), WOOD, seed=0)  # noqa: B023
        assert result.success and result.x["wood"] == "elm" and result.nfail < 30


def test_with_stepped_variables_and_linear_and_equality_constraints():
    x0 = WOOD | {"n": Variable(1, 0, 9, integer=True)}
    row = LinearConstraint([[0, 1, 1, 0]], -np.inf, 4)

    def function(x):  # The equality has one branch, or a local search could follow the other.
        return bowl(x) + (x["n"] - 3.2) ** 2, [math.sinh(x["a"] / 2) - math.sinh(x["b"] / 2)]

    result = minimize(function, x0, n_constraints=1, equalities=[0], constraints=row, seed=0, max_evals=400)
    assert result.x == pytest.approx({"wood": "elm", "a": 2, "b": 2, "n": 3}, abs=1e-3)
    assert (result.history.x[:, 1:3].sum(axis=1) <= 4 + 1e-9).all()


def test_a_fit_chooses_its_model_and_gives_error_bars_for_the_numbers():
    t = np.linspace(0, 3, 30)
    laws = {
        "linear": lambda u: 1 - u,
        "hyperbolic": lambda u: 1 / (1 + u),
        "exponential": lambda u: np.exp(-u),
    }
    data = 2 * laws["exponential"](1.3 * t) + 0.01 * np.random.default_rng(0).standard_normal(30)
    x0 = {"law": Variable("linear", choices=list(laws)), "a": 1.0, "k": Variable(0.5, log=True, prior=(1, 2))}

    def residuals(x):
        return x["a"] * laws[x["law"]](x["k"] * t) - data

    result = minimize(residuals, x0, combine="squares", sigma=0.01, measure_hess=True, seed=0)
    assert result.success
    assert result.x["law"] == "exponential"
    assert [result.x["a"], result.x["k"]] == pytest.approx([2, 1.3], rel=0.02)
    assert np.isnan(result.jac[:, 0]).all() and np.isfinite(result.jac[:, 1:]).all()
    bars = error_bars(result)
    assert (
        0 < bars.errors["k"] < 0.02 and np.isnan(bars.interval()["law"]).all() and "exponential" in repr(bars)
    )
    assert "exponential" in render(result, Subject("fit"))


@pytest.mark.parametrize("workers", [1, 4])
def test_a_front_is_made_of_the_choices_that_are_best_in_each_part(workers, tmp_path):
    shifts = {"=left": (0.0, 0.3), "right": (0.3, 0.0), "never": (0.5, 0.5)}

    def objectives(x):
        extra = (x["b"] - 0.3) ** 2
        return np.add([x["a"] ** 2 + extra, (1 - x["a"]) ** 2 + extra], shifts[x["k"]])

    x0 = {"k": Variable("never", choices=list(shifts)), "a": Variable(0.8, 0, 1), "b": Variable(0.8, 0, 1)}
    optimizer = VRPOptimizer(x0, objectives=2, seed=0)
    drive(optimizer, objectives, 80, workers)
    front = optimizer.result.front
    assert {each.x["k"] for each in front} == {"=left", "right"} and len(front) > 15
    assert front.fun.min(axis=0) == pytest.approx([0, 0], abs=0.01)
    front.to_csv(tmp_path / "front.csv")
    assert ",'=left," in (tmp_path / "front.csv").read_text() and "right" in repr(front)
    assert "=left" in render(optimizer.result, Subject("front"))


def test_a_global_search_finds_another_basin_of_another_choice():
    def wells(x):
        return (x["a"] ** 2 - 4) ** 2 / 8 + {"p": 0.1, "q": -0.3}[x["k"]] * x["a"]

    x0 = {"k": Variable("p", choices=["p", "q"]), "a": Variable(-2.5, -4, 4, step=0.1)}
    result = minimize(wells, x0, search="global", max_evals=200, seed=0)
    assert result.success and result.x["k"] == "q" and result.x["a"] > 2
    assert len({(each.x["k"], each.x["a"] > 0) for each in result.minima}) == len(result.minima)
    assert result.minima[0].x == result.x


@pytest.mark.parametrize("options", [{}, {"search": "global", "max_evals": 99}, {"objectives": 2}])
def test_a_run_goes_on_exactly_from_a_checkpoint_or_a_copy(tmp_path, options):
    def function(x):
        return [bowl(x), x["a"]] if "objectives" in options else bowl(x)

    path = tmp_path / "run.jsonl"
    with VRPOptimizer(WOOD, seed=1, checkpoint=path, **options) as first:
        drive(first, function, 24, 3)
        copies = [copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    with VRPOptimizer(WOOD, seed=1, checkpoint=path, **options) as resumed:
        expected = drive(resumed, function, 18, 3)
    straight = drive(VRPOptimizer(WOOD, seed=1, **options), function, 42, 3)
    assert straight[24:] == expected
    assert all(drive(each, function, 18, 3) == expected for each in copies)
    assert VRPOptimizer.load(path).history[-1].x in expected


@pytest.mark.parametrize("x0", [WOOD, {"wood": WOOD["wood"], "tube": Variable("60x4", choices=TUBES)}])
@pytest.mark.parametrize("options", [{}, {"search": "global"}, {"objectives": 2}])
def test_any_order_with_failures_losses_and_strangers(x0, options):
    rng = np.random.default_rng(0)
    optimizer, pending, asked = VRPOptimizer(x0, seed=0, n_constraints=1, max_evals=999, **options), [], []
    for _ in range(30):
        while len(pending) < 4:
            asked.append(optimizer.ask())
            pending.append(asked[-1])
        x, fate = pending.pop(rng.integers(4)), rng.random()
        if fate < 0.2:
            optimizer.abandon(x)
            x = x | {"wood": rng.choice(list(BOWLS))} | ({"a": 5 * fate**-0.1} if "a" in x else {})
        whole = {"a": TUBES[x["tube"]]["area"] * 1e3, "b": 0} | x if "tube" in x else x
        value = [bowl(whole), whole["a"]] if "objectives" in options else bowl(whole)
        if x not in pending:
            optimizer.tell(x, None if fate > 0.85 else value, [whole["a"] - 2])
    assert len({tuple(x.values()) for x in asked}) == len(asked)
    assert all(abs(x.get("a", 0)) <= 4 for x in [*asked, optimizer.result.x])
    # So few evaluations promise no more than progress.
    result = optimizer.result
    assert len(result.front) > 1 if "objectives" in options else result.fun < 3.75


def test_a_longer_catalogue_takes_the_earlier_evaluations(tmp_path):
    short = WOOD | {"wood": Variable("oak", choices=["oak", "ash", "fir"])}
    first = minimize(bowl, short, seed=0, checkpoint=tmp_path / "run.jsonl")
    assert first.x["wood"] == "ash"
    with pytest.raises(ValueError, match="choices"):
        minimize(bowl, WOOD, checkpoint=tmp_path / "run.jsonl")
    second = minimize(bowl, WOOD, seed=0, earlier=first.history)
    assert second.success and second.x["wood"] == "elm"
    assert [each.x for each in second.history[: first.nfev]] == [each.x for each in first.history]


def test_names_are_shown_and_stay_text():
    names = ["<b>&", "plain"]
    x0 = {"k": Variable("plain", choices=names), "one": Variable("only", choices=["only"]), "a": 1.0}
    result = minimize(lambda x: x["a"] ** 2 + names.index(x["k"]), x0, seed=0)
    assert "<b>&" in repr(result) and "2 choices" in repr(result) and "bound" not in repr(result)
    assert "evaluated" not in result.message and "The other choices" in render(result, Subject("run"))
    for page in (result._repr_html_(), render(result, Subject("run"))):
        assert "&lt;b&gt;&amp;" in page and "<b>&" not in page


def test_a_rounded_point_settles_only_the_same_choice():
    optimizer = VRPOptimizer({"k": Variable("r200", choices=[f"r{i}" for i in range(300)]), "a": 1.23456})
    asked = optimizer.ask()
    optimizer.tell({"k": "r201", "a": 1.2346}, 1.0)
    assert optimizer.pending == [asked]
    optimizer.tell({"k": "r200", "a": 1.2346}, 1.0)
    assert optimizer.pending == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Variable("c", choices=["a", "b"]), r"one of the choices \['a', 'b'\], not 'c'"),
        (lambda: Variable("a", choices=["a", "a"]), "'a' twice"),
        (lambda: Variable("a", choices=[]), "at least one"),
        (lambda: Variable("a", choices="ab"), "list of names"),
        (lambda: Variable("a", choices={"a", "b"}), "list of names"),
        (lambda: Variable("a", choices=["a", print]), "Give each a name"),
        (lambda: Variable("a", choices={"a": 1.0}), "dict by column"),
        (lambda: Variable("a", choices={"a": {"E": math.inf}}), "E of 'a'"),
        (lambda: Variable("a", 0, choices=["a"]), "cannot have `lower`"),
        (lambda: Variable("a", choices=["a"], log=True), "cannot have `log`"),
        (lambda: VRPOptimizer([Variable("a", choices=["a", "b"])]), "x0 must be a dict"),
        (lambda: VRPOptimizer(WOOD, bounds={"wood": (0, 1)}), "cannot have bounds"),
        (lambda: VRPOptimizer(WOOD, method="store"), "choices"),
        (
            lambda: VRPOptimizer(WOOD, linear_constraints=LinearConstraint([[1, 1, 0]], 0, 1)),
            "wood is a choice",
        ),
        (lambda: VRPOptimizer(WOOD, combine="squares", sigma=1, prior=([0, 0, 0], 1)), "wood is a choice"),
        (lambda: VRPOptimizer(WOOD).tell({"wood": "yew", "a": 0, "b": 0}, 1.0), "not 'yew'"),
        (lambda: VRPOptimizer(WOOD).tell([0, 0, 0], 1.0), "cannot hold a choice"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
