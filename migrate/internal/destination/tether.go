package destination

import (
	"slices"

	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate/internal/plan"
	"handoff/migrate/rpc"
)

// withOurNames takes any document with the guest's domain, and puts its cards on this host's own networks.
func withOurNames(document string, offer *tether.Offer, renamer *plan.Renamer) (string, error) {
	document, err := offer.Unplug(document)
	if err != nil {
		return "", err
	}
	return renamer.Rename(document)
}

// planTether changes only the running guest's XML, so that a guest which starts here anew is on this host's networks.
func (t *transfer) planTether() error {
	g := t.guest
	if g.tether == nil {
		return nil
	}
	arrival, xml, err := t.host.Tethers().PlanArrival(tether.Arriving{
		Guest: tether.Guest{Domain: g.Name, UUID: g.UUID}, Handoff: g.handoffID, Peer: t.link.peer,
		XML: g.migration.Get(rpc.DomainXML), Offer: *g.tether,
	}, t.host.Settings().Config)
	if err != nil {
		return err
	}
	g.arrival = arrival
	g.migration.Set(rpc.DomainXML, xml)
	return nil
}

func (g *guest) isMadeByTether(need virt.Need) bool {
	return need.Kind.IsNetwork() && slices.Contains(g.arrival.Bridges(), need.Name)
}

// openTether follows the journal, by which it is undone.
func (t *transfer) openTether() error {
	if t.guest.arrival.Away == nil {
		return nil
	}
	return t.host.Tethers().Open(t.ctx, *t.guest.arrival.Away)
}

// awaitHomeNetworks follows the start of QEMU, and returns once those networks reach the guest's taps.
func (t *transfer) awaitHomeNetworks() error {
	if away := t.guest.arrival.Away; away != nil {
		return t.host.Tethers().AwaitTaps(t.ctx, *away)
	}
	if t.guest.arrival.Ends == "" {
		return nil
	}
	var cards []virt.Card
	err := virt.WithDomain(t.ctx, t.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) (err error) {
		if domain != nil {
			cards, err = domain.Cards()
		}
		return err
	})
	t.host.Tethers().AwaitForwarding(t.ctx, cards)
	return err
}

func (s *Settlement) adoptTether() error {
	if !s.record.IsTethered {
		return nil
	}
	return s.Host.Tethers().NoteArrived(s.ID, tether.Guest{Domain: s.Domain, UUID: s.UUID}, s.record.EndsTether)
}
