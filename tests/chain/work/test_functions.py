import numpy as np

from chain.work.numerics.arrays import ArrayPrimitives
from chain.work.numerics.functions import exp_of_negative, log, sigmoid, tanh


def test_exp_is_good_to_a_few_units_in_the_last_place():
    x = np.linspace(-40, 0, 100_001, dtype=np.float32)
    np.testing.assert_allclose(exp_of_negative(ArrayPrimitives(), x), np.exp(x.astype(np.float64)), rtol=3e-7)


def test_log_is_good_to_nine_places():
    x = np.geomspace(1e-6, 1e6, 100_001)
    np.testing.assert_allclose(log(x), np.log(x), rtol=0, atol=1e-9)


def test_a_certain_answer_has_no_loss():
    assert log(np.ones(1)) == 0


def test_curves_level_off():
    x = np.array([-np.inf, -1e30, 0, 1e30, np.inf], np.float32)
    np.testing.assert_allclose(sigmoid(ArrayPrimitives(), x), [0, 0, 0.5, 1, 1], atol=1e-17)
    assert tanh(ArrayPrimitives(), x).tolist() == [-1, -1, 0, 1, 1]
