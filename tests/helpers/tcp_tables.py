"""The TCP connections between hosts, from the text of each one's /proc/net/tcp."""

_ESTABLISHED = "01"  # TCP_ESTABLISHED, in Linux's include/net/tcp_states.h


def _established(table):
    rows = [line.split()[1:4] for line in table.splitlines()[1:]]
    return {(local, remote) for local, remote, state in rows if state == _ESTABLISHED}


def open_at_both_ends(table, other_table):
    """In an outage only the end that dialled gives up. The other end does not hear of that."""
    return _established(table) & {(remote, local) for local, remote in _established(other_table)}
