package source

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemutls"
	"handoff/migrate/internal/tlsfront"
	"handoff/migrate/rpc"
)

// An endpoint is where QEMU is told to connect, and how.
type endpoint struct {
	host    string
	address netip.Addr
	// tls is nil without --tls.
	tls *tls.Config
}

func (t *transfer) chooseEndpoint(m *rpc.Migration) (endpoint, error) {
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	e := endpoint{host: loopback.String(), address: loopback}
	if !m.Flags.Has(rpc.TLS) || m.Flags.Has(rpc.Offline) {
		return e, nil
	}
	own, err := qemutls.ReadSettings().ServerCertificate()
	certificate, expected := &own, m.Get(protocol.TLSDestination)
	// With --p2p, libvirt keeps --tls-destination from us, and QEMU does not name it in its handshake.
	isNamed := expected != "" || m.Flags.Has(protocol.PeerToPeer) && t.settings.BorrowQEMUCertificate
	switch {
	case err == nil && !isNamed:
		e.host, e.address, err = qemutls.OwnName(t.tasks.ctx, own.Leaf)
	case err == nil && expected != "" && qemutls.Covers(own.Leaf, expected):
	case isNamed && t.client.Extensions.Has(protocol.AllFlags):
		certificate, err = tlsfront.Borrow(t.tasks.ctx, t.client, protocol.OfQEMU)
	case err == nil:
		err = errors.New("this host's does not name the destination, whose release of Handoff cannot lend its own")
	}
	if err != nil {
		return e, fmt.Errorf("--tls needs a certificate that Handoff can show to QEMU: %w. "+
			"Name the destination with --tls-destination, or leave the flag out: Handoff's link is TLS already", err)
	}
	e.tls = qemutls.ServerConfig(certificate)
	return e, nil
}
