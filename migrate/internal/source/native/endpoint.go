package native

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemutls"
	"handoff/migrate/internal/tlsproxy"
	"handoff/migrate/rpc"
)

// An Endpoint is where QEMU is told to connect, and how.
type Endpoint struct {
	host    string
	address netip.Addr
	// tls is nil without --tls.
	tls *tls.Config
}

// ChooseEndpoint finds a certificate for --tls. mayBorrow lets it use the destination's for any migration with --p2p.
func ChooseEndpoint(ctx context.Context, m *rpc.Migration, client *protocol.Client, mayBorrow bool) (Endpoint, error) {
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	e := Endpoint{host: loopback.String(), address: loopback}
	if !m.Flags.Has(rpc.TLS) || m.Flags.Has(rpc.Offline) {
		return e, nil
	}
	own, err := qemutls.ReadSettings().ServerCertificate()
	certificate, expected := &own, m.Get(protocol.TLSDestination)
	// With --p2p, libvirt keeps --tls-destination from us, and QEMU does not name it in its handshake.
	isNamed := expected != "" || m.Flags.Has(protocol.PeerToPeer) && mayBorrow
	switch {
	case err == nil && !isNamed:
		e.host, e.address, err = qemutls.OwnName(ctx, own.Leaf)
	case err == nil && expected != "" && qemutls.Covers(own.Leaf, expected):
	case isNamed && client.Extensions.Has(protocol.AllFlags):
		certificate, err = tlsproxy.PeerCertificate(ctx, client, protocol.OfQEMU)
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
