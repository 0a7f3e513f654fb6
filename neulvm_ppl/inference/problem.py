"""What every kind of inference starts from: checked spikes on the grid of a network without its values."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.errors import DataWarning
from neulvm_ppl.inference.diagnosis import misfits
from neulvm_ppl.inference.geometry.coordinates import points_at, sites_at
from neulvm_ppl.inference.geometry.operating_point import OperatingPoint, operating_point_of
from neulvm_ppl.io.read import read
from neulvm_ppl.models.binning import Binned, Observations, bin_recording
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate, pooling_of
from neulvm_ppl.models.pooling import Pooling
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.models.traits import has_traits, rows_of
from neulvm_ppl.network.files import NetworkLike, load_network, network_to_toml
from neulvm_ppl.network.parameters import assemble_draws, structure
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import Numeric


@dataclass(frozen=True, eq=False)
class Problem:
    """A recording on the grid of a network, with the coordinates in which its posterior is searched.

    A *point* is one of `coordinates`, followed by the standard traits if the network has any. *Sites* are the values of
    the NumPyro models, by name. `Values` are what the filters take.
    """

    binned: Binned
    operating: OperatingPoint

    @classmethod
    def of(cls, spikes: object, network: NetworkLike) -> "Problem":
        """A fit can see no true value, because they are all removed here."""
        blank = structure(load_network(network))
        binned = bin_recording(read(spikes), blank)
        return cls(binned, operating_point_of(binned))

    @classmethod
    def behind(cls, result: xr.DataTree) -> "Problem":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the result already lists them
            return cls.of(results.recording_of(result), results.network_of(result))

    @property
    def network(self) -> Network:
        return self.binned.network

    @property
    def data(self) -> Observations:
        return self.binned.observations

    @property
    def dimension(self) -> int:
        return len(free_slots(self.network))

    def sites_at(self, points: np.ndarray) -> results.Sites:
        """The free sites at points (..., coordinate)."""
        flat = points[..., : self.dimension].reshape(int(np.prod(points.shape[:-1])), self.dimension)
        return {k: v.reshape(points.shape[:-1]) for k, v in sites_at(self.network, self.operating, flat)[0].items()}

    def points_at(self, sites: Mapping[str, Numeric], count: int) -> np.ndarray:
        return points_at(self.network, self.operating, sites) if self.dimension else np.zeros((count, 0))

    @property
    def trait_count(self) -> int:
        """Without traits there is still an offset of zero for each unit."""
        return len(rows_of(self.network)) * len(self.data.population)

    def pooling_at(self, sites: Mapping[str, Numeric], count: int) -> Pooling:
        """The traits' prior, (draw, trait), for ``count`` draws of the sites."""
        return pooling_of(self.network, assemble_draws(self.network, sites, count), self.data)

    def with_traits(self, shared: np.ndarray, standard_traits: np.ndarray) -> np.ndarray:
        """Points (..., coordinate): the ``shared`` coordinates, and then the traits if the network has any."""
        return np.concatenate([shared, standard_traits], axis=-1) if has_traits(self.network) else shared

    def standard_traits(self, points: np.ndarray) -> np.ndarray:
        """Those of points (..., coordinate)."""
        has_them = has_traits(self.network)
        return points[..., self.dimension :] if has_them else np.zeros((*points.shape[:-1], self.trait_count))

    def draws_at(self, points: np.ndarray) -> results.Sites:
        """All sites at points (..., coordinate), with the standard traits."""
        return self.sites_at(points) | {"standard_traits": self.standard_traits(points)}

    def _values_and_prior(self, sites: Mapping[str, Numeric], standard: np.ndarray) -> tuple[list[Values], np.ndarray]:
        """For each draw of the ``sites`` and of the ``standard`` traits; the prior is the log density of the latter."""
        drawn = assemble_draws(self.network, sites, len(standard))
        pooling = pooling_of(self.network, drawn, self.data)
        traits = pooling.traits(standard).astype(np.float32)
        values = [Values(Parameters(*fields), own) for *fields, own in zip(*drawn, traits, strict=True)]
        return values, pooling.log_density(standard) if has_traits(self.network) else np.zeros(len(standard))

    def values_in(self, sites: Mapping[str, Numeric]) -> list[Values]:
        """What each draw of all ``sites`` stands for, counted through all chains."""
        return self._values_and_prior(sites, np.reshape(sites["standard_traits"], (-1, self.trait_count)))[0]

    def values_at(self, points: np.ndarray) -> tuple[list[Values], np.ndarray]:
        """What each of the points (point, coordinate) stands for, and the prior's log density at each."""
        sites, log_prior = sites_at(self.network, self.operating, points[:, : self.dimension])
        values, of_traits = self._values_and_prior(sites, self.standard_traits(points))
        return values, log_prior + of_traits

    def values_of(self, point: np.ndarray) -> Values:
        """What one point stands for."""
        (values,), _ = self.values_at(point[None])
        return values

    def point_of(self, sites: Mapping[str, Numeric]) -> np.ndarray:
        """The point (coordinate,) of one draw of all sites."""
        return self.with_traits(self.points_at(sites, 1)[0], np.ravel(sites.get("standard_traits", [])))

    def activity(self, counts: np.ndarray) -> xr.Dataset:
        """The ``latent`` group for counts (sample, timeline bin, population)."""
        rates = np.maximum(counts[:, self.binned.inside], 0) / counts_at_rate(np.ones(1), make_grid(self.network))
        return results.activity_dataset(self.network, self.binned.time, rates)

    def result(
        self,
        kind: str,
        sites: results.Sites,
        shape: tuple[int, int],
        groups: Mapping[str, xr.Dataset],
        settings: Mapping[str, Any],
        failures: Sequence[str],
        remarks: Sequence[str] = (),
    ) -> xr.DataTree:
        """The `results.inferred_result` of a fit or a posterior, with ``shape`` chains and draws."""
        medians = {slot.name: float(np.median(sites[slot.name])) for slot in free_slots(self.network)}
        activity = groups["latent"]["activity"].values.mean(0)
        failures = [*failures, *misfits.missed_fluctuations(self.binned, activity)]
        failures += misfits.coarse_step(self.network, activity)
        remarks = [*remarks, *misfits.silent_populations(self.binned)]
        remarks += misfits.short_memory(self.network, medians, self.operating.rate)
        posterior = results.parameter_dataset(self.network, sites, shape, self.binned)
        return results.inferred_result(
            kind,
            self.network,
            sites,
            self.binned.recording,
            {"posterior": posterior, **results.data_groups(self.binned), **groups},
            settings,
            failures=failures,
            remarks=remarks,
            data_notes=[*self.binned.recording.notes, *self.binned.notes],
        )


def fingerprint(binned: Binned, settings: Mapping[str, object]) -> str:
    """A hash of the data, the network and the settings, by which a checkpoint knows its run."""
    digest = hashlib.sha256((network_to_toml(binned.network) + json.dumps(settings, sort_keys=True)).encode())
    for array in jax.tree.leaves(binned.observations):
        digest.update(np.ascontiguousarray(array))
    return digest.hexdigest()
