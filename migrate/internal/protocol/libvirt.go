package protocol

import (
	"errors"

	"handoff/migrate/rpc"
)

// LibvirtFeatures are those that a migration asks about: peer to peer, protocol 3, change
// protection, string parameters, migratable XML, offline migration and typed parameters.
var LibvirtFeatures = []uint32{4, 6, 7, 9, 11, 12, 13}

// PrepareProcedure returns libvirt's call that begins a migration with these flags.
func PrepareProcedure(flags rpc.Flags) rpc.Procedure {
	if flags.Has(rpc.Tunnelled) {
		return rpc.PrepareTunnel
	}
	return rpc.Prepare
}

// CheckFlags refuses what would go round the reducer or the commit point.
func CheckFlags(m *rpc.Migration) error {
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
