"""A hierarchical regression on the animals' likelihoods, as in parametric empirical Bayes (Friston et al. 2016).

    deviation[animal] = design[animal] @ coefficients + spread * noise[animal]

The first coefficient is the mean over all animals, and the others are effects. The likelihoods are Gaussian, so the
coefficients and the noise are integrated out, and NUTS samples only the variances. The rest is then drawn exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpyro.infer import MCMC, NUTS, init_to_median

from neulvm_ppl.runtime.compiling import compiled, on_all_cores

# In the `Scales.units`, and so for a weight as shares of itself.
SPREAD = 0.2, 1.0  # the median and the sd of the log of the spread that is typical of a kind of parameter
OWN_SPREAD = 0.3  # the sd of the log of one parameter's spread about that
EFFECT = 3.0, 0.2  # the degrees of freedom and the scale of an effect, which follows Student's t
_WARMUP = 150


class Animals(NamedTuple):
    information: Array  # (animal, parameter, parameter)
    pull: Array  # (animal, parameter)
    design: Array  # (animal, coefficient)
    units: Array  # (animal, parameter)
    kinds: Array  # 1 where a parameter is of a kind, such as the weights; (kind, parameter)
    prior_mean: Array  # of the first coefficient, (parameter,)
    prior_sd: Array


class Draws(NamedTuple):
    """The leading axes are (chain, draw)."""

    coefficients: np.ndarray  # (..., coefficient, parameter)
    deviations: np.ndarray  # (..., animal, parameter)
    spread: np.ndarray  # in the units, (..., parameter)
    diverging: np.ndarray


class _Gaussian(NamedTuple):
    """The posterior of standard normal values under a Gaussian likelihood."""

    root: Array  # of its precision, lower triangular
    pull: Array  # the likelihood's, divided by that root

    @classmethod
    def of(cls, information: Array, pull: Array) -> "_Gaussian":
        root = jnp.linalg.cholesky(jnp.eye(len(pull)) + information)
        return cls(root, solve_triangular(root, pull, lower=True))

    @property
    def log_evidence(self) -> Array:
        return (self.pull**2).sum() / 2 - jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum()

    def draw(self, key: Array) -> Array:
        return solve_triangular(self.root.T, self.pull + jax.random.normal(key, self.pull.shape))


def _noise(information: Array, pull: Array, sd: Array) -> _Gaussian:
    """That of one animal, if all coefficients are zero."""
    return _Gaussian.of(information * jnp.outer(sd, sd), pull * sd)


def _without_noise(information: Array, pull: Array, sd: Array) -> tuple[Array, Array, Array]:
    """An animal's information, pull and log evidence once its noise is integrated out."""
    noise = _noise(information, pull, sd)
    lost = solve_triangular(noise.root, sd[:, None] * information, lower=True)
    return information - lost.T @ lost, pull - noise.pull @ lost, noise.log_evidence


def _coefficients(animals: Animals, spread: Array, effect_sd: Array) -> tuple[_Gaussian, Array, Array]:
    """Their posterior in standard form, their priors' sds (coefficient, parameter), and the log evidence."""
    pull = animals.pull - animals.information @ animals.prior_mean
    information, pull, evidence = jax.vmap(_without_noise)(animals.information, pull, spread * animals.units)
    sd = jnp.vstack([animals.prior_sd, effect_sd * animals.units.max(0)])
    design = animals.design
    joint = jnp.einsum("ac,ad,apq->cpdq", design, design, information).reshape(sd.size, sd.size)
    standard = _Gaussian.of(joint * jnp.outer(sd, sd), (design.T @ pull * sd).ravel())
    return standard, sd, evidence.sum() + standard.log_evidence


def model(animals: Animals) -> None:
    """The NumPyro model of the variances."""
    kinds, parameters = animals.kinds.shape
    typical = numpyro.sample("typical_spread", dist.LogNormal(np.log(SPREAD[0]), SPREAD[1]).expand([kinds]))
    own = numpyro.sample("own_spread", dist.LogNormal(0, OWN_SPREAD).expand([parameters]))
    spread = jnp.asarray(numpyro.deterministic("spread", typical @ animals.kinds * own))
    shape = animals.design.shape[1] - 1, parameters
    variance = jnp.ones(shape)
    if variance.size:
        variance = jnp.asarray(numpyro.sample("variance", dist.InverseGamma(*[EFFECT[0] / 2] * 2).expand(shape)))
    effect_sd = jnp.asarray(numpyro.deterministic("effect_sd", EFFECT[1] * jnp.sqrt(variance)))
    numpyro.factor("fits", _coefficients(animals, spread, effect_sd)[2])


def _given_variances(key: Array, animals: Animals, spread: Array, effect_sd: Array) -> tuple[Array, Array]:
    """One draw of the coefficients and of the animals' deviations."""
    keys = jax.random.split(key, 1 + len(animals.design))
    standard, sd, _ = _coefficients(animals, spread, effect_sd)
    coefficients = (sd * standard.draw(keys[0]).reshape(sd.shape)).at[0].add(animals.prior_mean)

    def of_animal(key: Array, information: Array, pull: Array, sd: Array, expected: Array) -> Array:
        return expected + sd * _noise(information, pull - information @ expected, sd).draw(key)

    each = animals.information, animals.pull, spread * animals.units, animals.design @ coefficients
    return coefficients, jax.vmap(of_animal)(keys[1:], *each)


@compiled("draws")
def _chain(seed: Array, animals: Animals, draws: int) -> Draws:
    key, draw_key = jax.random.split(jax.random.key(seed))
    mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=_WARMUP, num_samples=draws, progress_bar=False)
    mcmc.run(key, animals)
    found = mcmc.get_samples()
    each = jax.random.split(draw_key, draws), found["spread"], found["effect_sd"]
    coefficients, deviations = lax.map(lambda one: _given_variances(one[0], animals, *one[1:]), each)
    return Draws(coefficients, deviations, found["spread"], mcmc.get_extra_fields()["diverging"])


def sample_hierarchy(animals: Animals, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
    """With this ``shape`` of chains and draws."""
    with jax.enable_x64():  # the likelihoods are millions of times stiffer in some directions than in others
        chains = on_all_cores(lambda seed: _chain(seed, animals, draws=shape[1]), rng.integers(2**31, size=shape[0]))
    return Draws(*map(np.stack, zip(*chains, strict=True)))
