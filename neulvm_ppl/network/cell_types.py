"""What the name of a population says of its sign."""

import re

# A letter or two says so only as the whole name, or as the end of a recorder's name.
_SIGNS = {
    "excitatory": r"^e[\d_]*$|(^|[-_])ex[\d_]*$|(?<![a-z])(exc|excitatory|pyr|pyramidal|glutamatergic)(?![a-z])",
    "inhibitory": r"^i[\d_]*$|(^|[-_])in[\d_]*$|"
    r"(?<![a-z])(inh|inhibitory|interneurons?|pv|pvalb|sst|som|vip|gabaergic)(?![a-z])",
}
_NEGATION = r"(?<![a-z])(non|not|neg|negative)(?![a-z])|-[\d_]*$"


def sign_in(name: str) -> str | None:
    """The sign that a name states, if it states one.

    >>> sign_in("PV"), sign_in("E1"), sign_in("non-PV")
    ('inhibitory', 'excitatory', None)
    """
    found = [sign for sign, pattern in _SIGNS.items() if re.search(pattern, name.lower())]
    return found[0] if len(found) == 1 and not re.search(_NEGATION, name.lower()) else None
