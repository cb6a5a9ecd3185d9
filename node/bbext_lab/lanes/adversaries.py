"""What each adversary's name makes a real node do."""

from bbext_lab.chaos.traitor import authors, proposers, servers
from bbext_lab.chaos.traitor.trait import Trait
from bbext_lab.lanes import traits

TRAITS: dict[str, tuple[type[Trait], ...]] = {
    "crash": (traits.Crashes,),
    "omitter": (traits.Omits,),
    "equivocator": (authors.Equivocates, traits.ProposesTwice),
    "vote-flipper": (traits.FlipsVotes,),
    "garbage": (traits.Garbles,),
    "non-codeword": (traits.WritesNonCodewords,),
    "withholder": (servers.ServesBareQuorum,),
    "false-shards": (traits.WritesShards, servers.RelaysFalsely),
    "false-have": (traits.VouchesBlindly, servers.RelaysNothing),
    "false-need": (traits.Begs,),
    "silent-leader": (proposers.NeverProposes,),
    "two-faced-leader": (traits.ProposesTwice,),
    "partial-leader": (servers.ServesBareQuorum,),
    "false-clock": (traits.MisreadsClock,),
    "censor": (proposers.Censors,),
    "partial-voter": (traits.VotesPartially,),
    "shuffler": (traits.Shuffles,),
    "two-faced-author": (authors.Equivocates,),
    "skipping-author": (authors.Skips,),
    "flooding-author": (authors.Floods,),
    "partial-author": (authors.Writes, servers.ServesBareQuorum),
    "false-certificate": (traits.ForgesCertificates,),
    "silent-relay": (servers.RelaysNothing,),
    "lying-relay": (servers.RelaysFalsely,),
}

TACTICS = {"twins": "twins", "replay": "repeat"}
"""These are played by the campaign's `Adversary`, which steers all faulty nodes together."""

SILENT, MIXED = "silent", "mixed"
"""Silent nodes never start. In a mixed run, each faulty node draws its own entry of `TRAITS`."""

ADVERSARIES = (SILENT, *TRAITS, *TACTICS, MIXED)

ON_RELAYS = ("silent-relay", "lying-relay")
