package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/sharing"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate/internal/advice"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

const cannotTakeStopped = "the guest is shut off, and the destination's release of Handoff takes only one that runs; " +
	"upgrade Handoff there, or start the guest"

// A Negotiation is the source's side of a plan.
type Negotiation struct {
	Host   *local.Host
	Client *protocol.Client
	// The guest is a domain on this connection, with a QEMU of this process ID.
	Libvirt *virt.Conn
	Domain  virt.Domain
	QEMU    int
	// Migration is libvirt's Prepare.
	Migration *rpc.Migration
	// IsStopped means that the guest is shut off, and has no QEMU.
	IsStopped bool
	// Records are to go with the guest.
	Records virt.Records
	// Obstacles are those found so far.
	Obstacles Obstacles
	// Warnings are set by Run.
	Warnings []string
	// Tether is set by Run, for a guest that is to be tethered.
	Tether *tether.Departure
}

// Run adds the disks to the request, and returns the plan for each of their layers. A refusal is
// of the type Obstacles.
func (n *Negotiation) Run(ctx context.Context, request *protocol.PlanRequest) (plans []protocol.LayerPlan, err error) {
	if n.IsStopped && !n.Client.Extensions.Has(protocol.WholeGuests) {
		return nil, Obstacles{cannotTakeStopped}
	}
	survey := &Survey{Tracker: n.Host.Tracker, History: sharing.History(n.Host.StateDir)}
	defer survey.Close()
	request.Disks, err = n.describeDisks(ctx, survey)
	if err != nil {
		return nil, err
	}
	request.StoredXML, err = n.storedXML()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(n.offerStoredDisks(ctx, survey, request), n.offerNeeds(request)); err != nil {
		return nil, err
	}
	request.Naming, err = DescribeNaming(n.Host, n.Client, n.Domain, n.Migration.Get(rpc.DomainXML))
	n.Obstacles.Add(err)
	n.completeOffers(ctx, survey, request)
	n.Obstacles.Add(n.offerTether(request))
	n.Obstacles.Add(n.offerRecords(request)...)
	request.Records, err = request.Records.Edit(virt.WithoutDefaultWatchdog)
	n.Obstacles.Add(err)
	if len(n.Obstacles) > 0 && !n.Client.Extensions.Has(protocol.AnyDisk) {
		return nil, n.Obstacles
	}
	// Each round but the last names the content of one more layer, so there is an end.
	for {
		reply, err := n.Client.Call(ctx, protocol.Request{Plan: request})
		if err != nil {
			return nil, err
		}
		found, again := n.checkPlans(ctx, request.Disks, reply)
		if !again {
			n.takeNotes(reply)
			return reply.Plans, slices.Concat(n.Obstacles, found).Err()
		}
	}
}

func (n *Negotiation) takeNotes(reply protocol.Reply) {
	for _, plan := range reply.Plans {
		if plan.Note != "" && plan.Action != protocol.Refuse {
			n.Warnings = append(n.Warnings, plan.Note)
		}
	}
	n.Warnings = append(n.Warnings, reply.Warnings...)
}

// MigrationWhenStopped stands for libvirt's Prepare, for a guest that is shut off.
func MigrationWhenStopped(domain virt.Domain) (*rpc.Migration, error) {
	xml, err := domain.MigratableStoredXML()
	m := &rpc.Migration{Flags: rpc.Offline | rpc.Persist}
	m.Set(rpc.DomainXML, xml)
	return m, err
}

func (n *Negotiation) checker() Checker {
	return Checker{Tracker: n.Host.Tracker, Catalog: n.Host.Catalog, Extensions: n.Client.Extensions, FullCopy: n.Migration.Flags.Has(rpc.CopyAll)}
}

func (n *Negotiation) checkPlans(ctx context.Context, disks []protocol.DiskOffer, reply protocol.Reply) (found Obstacles, again bool) {
	for _, obstacle := range reply.Obstacles {
		if strings.Contains(obstacle, " of "+StoredName(n.IsStopped)) {
			obstacle = advice.ForMove(obstacle, true) // No flag of `virsh migrate` copies a stored disk, or gives it a path.
		}
		found = append(found, "at the destination: "+obstacle)
	}
	plans := reply.Plans
	for i := range disks {
		disk := &disks[i]
		if len(plans) < len(disk.Layers) {
			break
		}
		err := n.checkDisk(ctx, disk, plans[:len(disk.Layers)], len(n.Obstacles)+len(found) > 0)
		plans = plans[len(disk.Layers):]
		if errors.Is(err, errPlanAgain) {
			again = true
		} else {
			found.Add(err)
		}
	}
	if len(found) == 0 && len(reply.Plans) != countLayers(disks) {
		return Obstacles{"the peer's plan does not cover the guest's disks"}, false
	}
	return found, again
}

func countLayers(disks []protocol.DiskOffer) (count int) {
	for _, disk := range disks {
		count += len(disk.Layers)
	}
	return count
}

func (n *Negotiation) checkDisk(ctx context.Context, disk *protocol.DiskOffer, plans []protocol.LayerPlan, isRefused bool) error {
	for depth, plan := range plans {
		if plan.Action == protocol.Refuse && isRefused {
			return nil
		}
		if disk.IsManagedSave() && plan.Action == protocol.Share {
			return errors.New("both hosts see the guest's managed save, so that either could resume it; start the guest first")
		}
		if err := n.checker().Check(ctx, disk, depth, plan); err != nil {
			return fmt.Errorf("disk %s (%s): %w", disk.Target, disk.Layers[depth].Path, err)
		}
	}
	return nil
}

func (n *Negotiation) describeDisks(ctx context.Context, survey *Survey) ([]protocol.DiskOffer, error) {
	definition, err := n.Domain.Definition()
	if err != nil {
		return nil, err
	}
	if err := n.Libvirt.Locate(definition); err != nil {
		return nil, err
	}
	disks := len(definition.Disks)
	if n.IsStopped {
		if err := addWhatQEMUWouldOpen(definition); err != nil {
			return nil, err
		}
	}
	offers := make([]protocol.DiskOffer, len(definition.Disks))
	for i, disk := range definition.Disks {
		offers[i], err = n.describeDisk(ctx, survey, disk)
		if err != nil {
			n.Obstacles.Add(err)
			offers[i] = protocol.DiskOffer{Target: disk.Target, IsRefused: true}
		}
		offers[i].IsState = i >= disks
	}
	return offers, nil
}

func (n *Negotiation) describeDisk(ctx context.Context, survey *Survey, disk virt.Disk) (protocol.DiskOffer, error) {
	method, err := n.copyMethod(disk)
	if err != nil {
		return protocol.DiskOffer{}, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	offer, err := survey.Describe(ctx, disk, method)
	if err != nil {
		return offer, err
	}
	if !n.Client.Extensions.Has(protocol.AnyDisk) {
		return forFirstRelease(offer)
	}
	if top := &offer.Layers[0]; method == protocol.Mirrored && top.Unsupported != "" {
		top.Size, err = n.Domain.Capacity(disk.Target)
	}
	if err == nil {
		err = n.nameSubstitutes(ctx, offer)
	}
	if err != nil {
		return offer, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	return offer, nil
}

// nameSubstitutes lets a guest go back to a file's plain name, where that has the right content.
func (n *Negotiation) nameSubstitutes(ctx context.Context, offer protocol.DiskOffer) (err error) {
	for depth := range offer.Layers {
		layer := &offer.Layers[depth]
		if plainName(layer.Path) == layer.Path || depth == 0 && offer.Writable {
			continue
		}
		layer.Content, err = n.checker().contentOf(ctx, offer.Layers[depth:])
		if err != nil {
			return err
		}
	}
	return nil
}

// forFirstRelease offers a disk that we cannot read by its top layer alone, and a network disk by
// none. That will do if it is shared.
func forFirstRelease(offer protocol.DiskOffer) (protocol.DiskOffer, error) {
	i := slices.IndexFunc(offer.Layers, func(l protocol.LayerOffer) bool { return l.Unsupported != "" })
	switch {
	case i < 0:
	case offer.Layers[0].Path != "":
		offer.Layers[0].Unsupported = offer.Layers[i].Unsupported
		offer.Layers = offer.Layers[:1]
	case offer.Method == protocol.Mirrored:
		return offer, fmt.Errorf("disk %s is a network disk, which the destination's release of Handoff does not copy; leave it out with --migrate-disks", offer.Target)
	default:
		offer.Layers = nil
	}
	return offer, nil
}

func (n *Negotiation) copyMethod(disk virt.Disk) (protocol.CopyMethod, error) {
	if n.IsStopped {
		return methodWhenStopped(disk)
	}
	isTracked, err := n.isTracked(disk)
	switch {
	case err != nil:
		return protocol.NotCopied, err
	case isMirrored(n.Migration, disk):
		return protocol.Mirrored, nil
	case isTracked:
		return protocol.Tracked, nil
	}
	return protocol.NotCopied, nil
}

func (n *Negotiation) isTracked(disk virt.Disk) (bool, error) {
	served, err := n.Host.Tracker.Open(disk.Path)
	if errors.Is(err, storage.ErrNotTracked) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer served.Close()
	return !served.BypassedBy(n.QEMU), nil
}

// isMirrored follows libvirt's choice of the disks that QEMU copies.
func isMirrored(m *rpc.Migration, disk virt.Disk) bool {
	if !m.Flags.Has(rpc.CopyStorage) {
		return false
	}
	if listed := m.All(rpc.MigrateDisks); len(listed) > 0 {
		return slices.Contains(listed, disk.Target)
	}
	return !disk.ReadOnly && !disk.Shareable
}
