package destination

import (
	"slices"

	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/plan"
	"handoff/migrate/rpc"
)

// withOurNames takes any document with the guest's domain, and puts its interfaces on this host's own networks.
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
	if g.request.Tether == nil {
		return nil
	}
	tetherPlan, xml, err := t.host.Tethers().PlanArrival(tether.IncomingGuest{
		Guest: tether.Guest{Domain: g.Name, UUID: g.UUID}, Handoff: g.request.ID, Peer: t.link.peer,
		XML: g.migration.Get(rpc.DomainXML), Offer: *g.request.Tether,
	}, t.host.Settings().Config)
	if err != nil {
		return err
	}
	g.tetherPlan = tetherPlan
	g.migration.Set(rpc.DomainXML, xml)
	return nil
}

func (g *guest) isMadeByTether(need resource.Need) bool {
	return need.Kind.IsNetwork() && slices.Contains(g.tetherPlan.Bridges(), need.Name)
}

// openTether comes after the handoff is journalled, so that a restart can undo it.
func (t *transfer) openTether() error {
	if t.guest.tetherPlan.Away == nil {
		return nil
	}
	return t.host.Tethers().Open(t.ctx, *t.guest.tetherPlan.Away)
}

// awaitHomeNetworks follows the start of QEMU, and returns once those networks reach the guest's taps.
func (t *transfer) awaitHomeNetworks() error {
	if away := t.guest.tetherPlan.Away; away != nil {
		return t.host.Tethers().AwaitTaps(t.ctx, *away)
	}
	if t.guest.tetherPlan.Ends == "" {
		return nil
	}
	var interfaces []domxml.Interface
	err := virt.WithDomain(t.ctx, t.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) (err error) {
		if domain != nil {
			interfaces, err = domain.Interfaces()
		}
		return err
	})
	t.host.Tethers().AwaitForwarding(t.ctx, interfaces)
	return err
}

func (s *Settlement) adoptTether() error {
	if !s.record.IsTethered {
		return nil
	}
	return s.Host.Tethers().NoteArrived(s.ID, tether.Guest{Domain: s.Domain, UUID: s.UUID}, s.record.EndsTether)
}
