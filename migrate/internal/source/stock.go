package source

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"time"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// A migration that stock_peers covers is no handoff. The proxy only passes libvirt's calls to the
// destination's own libvirtd, and QEMU's data goes straight there.

// leaveToStock takes the caller's Open, which that libvirtd answers.
func (p *proxy) leaveToStock(uri *url.URL, open rpc.Header) error {
	explain := func(err error) error {
		//nolint:errorlint // A libvirt error inside would be reported alone.
		return fmt.Errorf("stock_peers leaves this migration to stock libvirt, but %s cannot be opened: %v; check stock_uri", uri.Redacted(), err)
	}
	socket, err := virt.DialRemote(uri)
	if err != nil {
		return explain(err)
	}
	context.AfterFunc(p.ctx, func() { socket.Close() })
	deadline := time.AfterFunc(virt.CallLimit, func() { socket.Close() })
	defer deadline.Stop()
	stock := rpc.NewConn(socket)
	if err := stock.OpenFor(open); err != nil {
		return explain(err)
	}
	p.host.Log.WithField("uri", uri.Redacted()).Info("a migration is left to stock libvirt")
	p.stock = stock
	go p.relayFromStock()
	return nil
}

func (p *proxy) relayFromStock() {
	defer p.hangUp(errHungUp)
	for {
		packet, err := p.stock.Read()
		if err != nil || p.conn.Forward(packet) != nil {
			return
		}
	}
}

// tryStock reports whether a packet is for stock libvirt, and has been dealt with.
func (p *proxy) tryStock(packet rpc.Packet) (isTaken bool, err error) {
	isCall := packet.Program == rpc.Remote && packet.Type == rpc.TypeCall
	if p.stock != nil {
		// We answer keepalives ourselves, so that libvirtd must not expect any.
		if feature, _ := rpc.Word(packet.Payload); isCall && packet.Procedure == rpc.SupportsFeature && feature == featureKeepAlive {
			return false, nil
		}
		return true, p.stock.Forward(packet)
	}
	if !isCall || packet.Procedure != rpc.Open || !p.mayUseStock || p.client != nil || p.transfer != nil {
		return false, nil
	}
	parameters := parametersOf(packet)
	if parameters.Has(protocol.MoveParameter) {
		return false, nil // Its flags may count on our carrying the disks.
	}
	uri, err := p.host.Settings().StockRoute(p.ctx, cmp.Or(p.peer, parameters.Get("peer")))
	if uri != nil {
		err = p.leaveToStock(uri, packet.Header)
	}
	if err != nil {
		return true, p.conn.Reply(packet.Header, nil, rpc.AsError(err))
	}
	return uri != nil, nil
}
