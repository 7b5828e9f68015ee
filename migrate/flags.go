package migrate

import (
	"errors"

	"handoff/migrate/rpc"
)

// checkFlags refuses what would go round the reducer or the commit point.
func checkFlags(m *rpc.Migration) error {
	switch {
	case m.Flags.Has(rpc.PostCopy | rpc.PostCopyResume):
		return errors.New("--postcopy is refused: a broken link would lose the guest. Handoff brings every migration to an end without it")
	case m.Flags.Has(rpc.Parallel | rpc.ZeroCopy):
		return errors.New("--parallel is refused: it would hide memory from deduplication. Handoff compresses on several cores without it")
	case m.Flags.Has(rpc.TLS):
		return errors.New("--tls is refused: it would hide the data from deduplication. Handoff's link is TLS 1.3 without it")
	case m.Get(rpc.DisksURI) != "":
		return errors.New("--disks-uri is refused: the disks would bypass Handoff, which carries them on its own link")
	case len(m.All(rpc.DomainXML)) != 1:
		return errors.New("the migration has no domain XML")
	}
	return nil
}
