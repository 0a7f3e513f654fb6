import jax.numpy as jnp
import numpy as np
import pytest

from inference.baselines import glm, slds


def test_the_gaussian_chain_matches_a_dense_inverse():
    rng, steps, size = np.random.default_rng(0), 5, 3
    root = 2 * np.eye(steps * size)
    for t in range(1, steps):
        root[t * size : (t + 1) * size, (t - 1) * size : (t + 1) * size] += 0.4 * rng.normal(size=(size, 2 * size))
    precision, linear, t = root.T @ root, rng.normal(size=(steps, size)), np.arange(steps)
    blocks, exact = (x.reshape(steps, size, steps, size) for x in (precision, np.linalg.inv(precision)))
    below = np.concatenate([blocks[t[1:], :, t[:-1]], np.zeros((1, size, size))])
    mean, covariance, cross = slds.gaussian_chain(blocks[t, :, t], below, linear)
    np.testing.assert_allclose(mean, np.tensordot(exact, linear), atol=1e-4)
    np.testing.assert_allclose(covariance, exact[t, :, t], atol=1e-4)
    np.testing.assert_allclose(cross[:-1], exact[t[:-1], :, t[1:]], atol=1e-4)


def test_the_noise_of_nearly_collinear_latents_survives_rounding():
    rng, steps = np.random.default_rng(0), 2500
    path = 30 * np.sin(np.arange(steps) / 2000)[:, None] + 0.1 * rng.normal(size=(steps, 3)).cumsum(0)
    rows = np.column_stack([path[:-1], np.ones(steps - 1), path[1:]])
    start = slds.Model(None, np.eye(3, 4)[None], 0.01 * np.eye(3)[None], None)
    _, noise = slds._regress(jnp.asarray(rows.T @ rows)[None], np.array([steps - 1]), start)
    residual = path[1:] - rows[:, :4] @ np.linalg.lstsq(rows[:, :4], path[1:])[0]
    np.testing.assert_allclose(noise[0], np.cov(residual.T), atol=5e-4)


def driven_spikes(seed):
    """Unit 0 excites unit 1 in the next bin, unit 2 fires alone, and unit 3 never."""
    rng = np.random.default_rng(seed)
    spikes = rng.binomial(1, [0.05, 0, 0.05, 0], (8000, 4))
    expected = 0.02 + 0.3 * np.roll(spikes[:, 0], 1)
    spikes[:, 1] = rng.poisson(expected)
    return spikes, expected


def test_the_glm_finds_a_coupling_without_seeing_its_targets():
    (train, _), (test, expected) = driven_spikes(0), driven_spikes(1)
    options = {"own_history": False, "window": 0.04, "ridges": (10.0, 0.001)}
    predicted = glm.predict(train, test, [1, 3], [0, 2], **options)
    assert np.corrcoef(predicted[:, 0], expected)[0, 1] > 0.8
    assert 0 < predicted[:, 1].max() < 1e-3
    test[:, [1, 3]] = 1
    np.testing.assert_array_equal(glm.predict(train, test, [1, 3], [0, 2], **options), predicted)
    test[4000:] = 0
    np.testing.assert_allclose(glm.predict(train, test, [1, 3], [0, 2], **options)[:4001], predicted[:4001], rtol=1e-3)


def test_a_two_sided_glm_sees_the_future_of_others_but_only_its_own_past():
    (train, _), (test, _) = driven_spikes(0), driven_spikes(1)
    options = {"two_sided": True, "window": 0.04, "ridges": (0.001,)}
    predicted = glm.predict(train, test, [0], **options)[:, 0]
    assert np.corrcoef(predicted[:-1], test[1:, 1])[0, 1] > 0.6
    test[4000:, 0] = 1
    np.testing.assert_allclose(glm.predict(train, test, [0], **options)[:4001, 0], predicted[:4001], rtol=1e-3)


def test_the_glm_refuses_what_it_cannot_fit():
    spikes, _ = driven_spikes(0)
    with pytest.raises(ValueError, match="same units"):
        glm.predict(spikes, spikes[:, :2], [0])
    with pytest.raises(ValueError, match="nothing to predict from"):
        glm.predict(spikes, spikes, [0], [], own_history=False)
