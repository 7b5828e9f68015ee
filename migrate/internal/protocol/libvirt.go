package protocol

import (
	"errors"
	"slices"
	"time"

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

// Names of libvirt's parameters.
const (
	TLSDestination      = "tls.destination"
	parallelConnections = "parallel.connections"
	compression         = "compression"
)

// These flags of libvirt's mean nothing to a destination.
const (
	PeerToPeer     rpc.Flags = 1 << 1
	UndefineSource rpc.Flags = 1 << 4
	Unsafe         rpc.Flags = 1 << 9
)

// MoveParameter is in the URI of a migration that `handoff move` has checked, which therefore must be a
// handoff. With the value WithAutostart, the guest is to start with its new host.
const (
	MoveParameter = "move"
	WithAutostart = "autostart"
)

// PostCopyTimeout is how long a handoff that cannot go back waits for a link that is down.
const PostCopyTimeout = 24 * time.Hour

// CheckFlags refuses what would bypass the reducer or the commit point.
func CheckFlags(m *rpc.Migration) error {
	switch {
	case m.Flags.Has(rpc.PostCopyResume):
		return errors.New("--postcopy-resume is refused: the destination has no guest to resume with. " +
			"A handoff outlives a broken link by itself; if it has failed, see `handoff status`")
	case m.Flags.Has(rpc.TLS) && m.Flags.Has(rpc.Tunnelled):
		return errors.New("--tls is refused with --tunnelled, " +
			"since QEMU cannot shake hands through libvirt's tunnel; leave either out")
	case m.Get(rpc.DisksURI) != "":
		return errors.New("--disks-uri is refused: the disks would bypass Handoff, which carries them on its own link")
	case len(m.All(rpc.DomainXML)) != 1:
		return errors.New("the migration has no domain XML")
	}
	return nil
}

// Channels returns how many connections QEMU opens for memory, beside its main stream.
func Channels(m *rpc.Migration) int {
	const qemusDefault, most = 2, 255
	if !m.Flags.Has(rpc.Parallel) {
		return 0
	}
	if count, isSet := m.Int(parallelConnections); isSet {
		return min(max(count, 1), most)
	}
	return qemusDefault
}

// ArgumentsForPeer returns the payload of a Prepare without what ends at the source. The
// destination gets one plain stream, whatever the source's QEMU sends.
func ArgumentsForPeer(m *rpc.Migration, extensions Extensions) ([]byte, error) {
	plain, err := rpc.ParseMigration(rpc.Prepare, m.Encode(rpc.Prepare))
	if err != nil {
		return nil, err
	}
	if !extensions.Has(AllFlags) {
		if m.Flags.Has(rpc.PostCopy) {
			return nil, errors.New("--postcopy is refused: the destination's release of Handoff " +
				"would not wait for a broken link, " +
				"which could lose the guest. Upgrade Handoff there, or leave the flag out")
		}
		plain.Flags &^= rpc.TLS
	}
	plain.Flags &^= rpc.Parallel | rpc.ZeroCopy
	endAtSource := []string{parallelConnections, "compression.zlib.level", "compression.zstd.level", TLSDestination}
	for _, name := range endAtSource {
		plain.Set(name)
	}
	isOfChannels := func(method string) bool { return method == "zlib" || method == "zstd" }
	plain.Set(compression, slices.DeleteFunc(plain.All(compression), isOfChannels)...)
	return plain.Encode(rpc.Prepare), nil
}
