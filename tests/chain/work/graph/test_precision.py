import numpy as np

from chain.work import Backend, choose_precision
from tests.chain.work.graph.examples import Sketch, numbers, open_executor

FEATURES = numbers((8, 32))


def chain_of_products(count, fragile=()):
    """Before a fragile product, a large constant is added, whose image is then taken away again."""
    add, x = Sketch("float32", (32,), 8), 0
    for place in range(count):
        matrix = add.trained(32, 32)
        if place in fragile:
            offset = add("multiply", add.frozen(1, 32), add("constant", value=3000.0))
            products = [add("linear", each, matrix, wide=True) for each in (add("add", x, offset), offset)]
            y = add("subtract", *products)
        else:
            y = add("linear", x, matrix, wide=True)
        x = add("add", x, add("multiply", y, add("constant", value=0.1)))
    return add.finish()


def choose(graph, least_saving=0.0, **options):
    """The choice, and the number of passes that it took."""
    passes = []

    def loss_gradient(output):
        passes.append(output)
        return output - np.roll(FEATURES, 1)

    executor = open_executor(graph, Backend())
    return choose_precision(executor, FEATURES, loss_gradient, least_saving=least_saving, **options), len(
        passes
    )


def widths(graph):
    return [node.wide for node in graph.nodes if node.kind() == "linear"]


def test_harmless_products_all_become_narrow_in_two_passes():
    choice, passes = choose(chain_of_products(8))
    assert (widths(choice.graph), choice.narrow_count, choice.wide_count, passes) == ([False] * 8, 8, 0, 2)
    assert 0.99 < choice.cosine < 1


def test_only_the_products_that_do_harm_stay_wide():
    choice, passes = choose(chain_of_products(15, fragile=[12]))
    assert np.flatnonzero(widths(choice.graph)).tolist() == [12, 13]
    assert choice.cosine > 0.99 and passes <= 12


def test_the_search_stops_at_its_budget_with_a_safe_choice():
    choice, passes = choose(chain_of_products(12, fragile=range(0, 12, 3)), max_trials=4)
    assert passes <= 6 and choice.cosine >= 0.99


def test_nothing_is_narrow_if_no_error_is_allowed():
    choice, _ = choose(chain_of_products(3), least_cosine=1.0)
    assert widths(choice.graph) == [True] * 3


def test_thin_products_stay_wide_since_narrowing_them_saves_nothing():
    add, x = Sketch("float32", (32,), 1_024), 0
    for outputs, inputs in ((512, 32), (512, 512), (32, 512)):
        x = add("linear", x, add.trained(outputs, inputs), wide=True)
    choice, _ = choose(add.finish(), least_saving=0.3)
    assert widths(choice.graph) == [True, False, True]
