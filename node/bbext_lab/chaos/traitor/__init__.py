"""Faulty validators, made of the real node's parts. A behaviour is a set of traits."""

from bbext_lab.chaos.traitor import authors, liar, proposers, servers
from bbext_lab.chaos.traitor.liar import FORGED_KEY, LIES, treacherous
from bbext_lab.chaos.traitor.trait import Trait, Traitor

__all__ = ["BEHAVIOURS", "FORGED_KEY", "LIES", "Traitor", "treacherous"]

BEHAVIOURS: dict[str, tuple[type[Trait], ...]] = {
    "liar": (liar.Lies,),
    "late": (authors.Writes, servers.SendsLate),
    "two-nodes": (authors.Writes, servers.ServesBareQuorum),
    "withholder": (servers.WithholdsVotes, servers.Drips),
    "stacked": (
        authors.Writes,
        proposers.ProposesJustInTime,
        servers.ServesBareQuorum,
        servers.WithholdsVotes,
        servers.Drips,
    ),
    "silent-leader": (proposers.NeverProposes,),
    "stalling-leader": (proposers.NeverProposes, servers.Drips),
    "late-leader": (proposers.ProposesJustInTime,),
    "censor": (proposers.Censors,),
    "silent-relay": (servers.RelaysNothing,),
    "lying-relay": (servers.RelaysFalsely,),
    "equivocator": (authors.Equivocates,),
    "skipper": (authors.Skips,),
    "flooder": (authors.Floods,),
    "replayer": (authors.Replays,),
    "revoked-key": (authors.UsesRevokedKey,),
    "empty-blocks": (authors.ProvokesEmptyBlocks,),
}
