package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source"
	"handoff/migrate/rpc"
)

// A migration that stock_peers covers is no handoff. The proxy only passes libvirt's calls to the
// destination's own libvirtd, and QEMU's data goes straight there.

var errStockWithTether = errors.New("the guest is tethered, and stock_peers leaves this migration to stock libvirt, " +
	"which would cut it off; use `handoff move`, or run `handoff tether release`")

// leaveToStock passes the caller's Open on to the destination's libvirtd, which answers it and all that follows.
func (p *proxy) leaveToStock(uri *url.URL, open rpc.Header) error {
	explain := func(err error) error {
		// The cause is not wrapped, because a libvirt error inside would be reported alone.
		return fmt.Errorf("stock_peers leaves this migration to stock libvirt, "+
			"but %s cannot be opened: %v; check stock_uri", uri.Redacted(), err)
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
	p.Host.Log.WithField("uri", uri.Redacted()).Info("a migration is left to stock libvirt")
	p.stock = stock
	go p.relayFromStock()
	return nil
}

func (p *proxy) relayFromStock() {
	defer p.hangUp(source.ErrHungUp)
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
		feature, _ := rpc.Word(packet.Payload) // Only one call has it.
		if isCall && packet.Procedure == rpc.SupportsFeature && feature == featureKeepAlive {
			return false, nil
		}
		if isCall && p.isOfTethered(packet) {
			return true, p.conn.Reply(packet.Header, nil, rpc.AsError(errStockWithTether))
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
	uri, err := p.Host.Settings().StockRoute(p.ctx, cmp.Or(p.peer, parameters.Get("peer")))
	if uri != nil {
		err = p.leaveToStock(uri, packet.Header)
	}
	if err != nil {
		return true, p.conn.Reply(packet.Header, nil, rpc.AsError(err))
	}
	return uri != nil, nil
}

// isOfTethered reports whether a call prepares to take a running guest that is to be tethered.
func (p *proxy) isOfTethered(call rpc.Packet) bool {
	if call.Procedure != rpc.Prepare && call.Procedure != rpc.PrepareTunnel && call.Procedure != rpc.OldPrepare {
		return false
	}
	m, err := rpc.ParseMigration(call.Procedure, call.Payload)
	if err != nil || m.Flags.Has(rpc.Offline) {
		return false
	}
	guest, err := domxml.ParseDefinition(m.Get(rpc.DomainXML))
	return err == nil && p.Host.Tethers().IsMarked(guest.UUID)
}
