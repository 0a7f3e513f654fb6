"""Network files (TOML) and the ready-made networks."""

import os
import re
import tomllib
from pathlib import Path

import tomli_w

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.fields import suggestion, value_of
from neulvm_ppl.network.ready_made import ready_made
from neulvm_ppl.network.schema import NETWORK_FORMAT, Network
from neulvm_ppl.runtime.files import decoded

NetworkLike = Network | str | os.PathLike[str]
_MOST_BYTES = 10_000_000
# tomllib takes time and memory as the square of a dotted key's parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_TOO_DEEP = "its keys or lists are nested far more deeply than those of any network; check that it is a network file"


def network_from_toml(text: str, name: str = "network") -> Network:
    """The network that the ``text`` of a file describes. It has this ``name`` unless it states one."""
    if _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}") from None
    version = table.pop("format_version", NETWORK_FORMAT)
    if version not in (NETWORK_FORMAT, str(NETWORK_FORMAT)):
        raise InputError(f"format_version is {version!r}, and this release reads {NETWORK_FORMAT}; upgrade neulvm_ppl")
    network = Network(**{"name": name, **table})
    _ask_for_signs(network, table["populations"])
    return network


def _ask_for_signs(network: Network, tables: list[dict[str, object]]) -> None:
    """In this format a missing sign has meant excitatory, so a name alone must not turn a free weight around."""
    unsigned = {table["name"] for table in tables if "sign" not in table}
    for link in network.connections:
        if network.sign_of(link) == "inhibitory" and value_of(link.weight) is None:
            for source in unsigned.intersection(link.source):
                raise InputError(
                    f'{source} is named like an inhibitory population but has no sign; add sign = "inhibitory" to it, '
                    'or "excitatory"'
                )


def network_to_toml(network: Network) -> str:
    """The text of a network file that `load_network` reads back as ``network``."""
    return tomli_w.dumps(network.model_dump(mode="json", exclude_none=True))


def load_network(source: NetworkLike) -> Network:
    """The network in a TOML file, or the ready-made one of that name."""
    if isinstance(source, Network):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a network is a Network, a TOML file or a name, not {type(source).__name__}")
    path = Path(source)
    if not path.is_file():
        known = ready_made()
        if str(source) not in known:
            raise InputError(f"{source} is neither a file nor a ready-made network; {suggestion(str(source), known)}")
        path = known[str(source)]
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"it is over {_MOST_BYTES / 1e6:g} MB, the limit; give many pulses as stimuli (--stimuli)")
        return network_from_toml(decoded(path.read_bytes()), path.stem)
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from None
