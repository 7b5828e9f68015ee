// Package negotiate is the source's side of planning a whole guest. It offers the guest's disks, definitions, snapshot
// metadata and tether to the destination, and checks the plan that comes back. If a file at the destination turns out
// to have other content, it asks again. What concerns one disk is in package plan.
package negotiate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/sharing"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/advice"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

const saveIsUnknown = "`virsh start` at the destination resumes the guest from its managed save, but libvirt there " +
	"reports none until it is restarted, which leaves its guests running; " +
	"run `systemctl restart libvirtd`, or virtqemud, there"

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
	// Records are the snapshot and checkpoint metadata that is to go with the guest.
	Records domxml.Records
	// Point is nil unless the guest moves by its replica.
	Point *local.Point
	// Obstacles are those found so far.
	Obstacles plan.Obstacles
	// Warnings are set by Run.
	Warnings []string
	// HasPartial is set by Run, if the peer has what a failed move has delivered.
	HasPartial bool
	// HasManyHoles is set by Run, if nothing is in the way and a round to the peer would be quicker than the mirrors.
	HasManyHoles bool
	// Tether is set by Run, for a guest that is to be tethered.
	Tether *tether.DeparturePlan
}

// Run adds the disks to the request, and returns the plan for each of their layers. A refusal is
// of the type Obstacles.
func (n *Negotiation) Run(ctx context.Context, request *protocol.PlanRequest) ([]protocol.LayerPlan, error) {
	if n.IsStopped && !n.Client.Extensions.Has(protocol.WholeGuests) {
		return nil, plan.Obstacles{cannotTakeStopped}
	}
	survey := &plan.Survey{Tracker: n.Host.Tracker, History: sharing.Separations(n.Host.StateDir)}
	defer survey.Close()
	if err := n.offer(ctx, survey, request); err != nil {
		return nil, err
	}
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
			err := slices.Concat(n.Obstacles, found).Err()
			takesRounds := n.Client.Extensions.Has(protocol.Replicas)
			n.HasManyHoles = err == nil && takesRounds && isMostlyHoles(request.Disks, reply.Plans)
			return reply.Plans, err
		}
	}
}

// offer fills in the request. Its steps build on each other in this order. What keeps the guest from moving is added
// to the obstacles, so that all are reported together.
func (n *Negotiation) offer(ctx context.Context, survey *plan.Survey, request *protocol.PlanRequest) (err error) {
	request.Disks, err = n.describeDisks(ctx, survey)
	if err != nil {
		return err
	}
	request.StoredXML, err = n.storedXML()
	if err != nil {
		return err
	}
	record, err := n.Host.Guests().Load(n.Domain.UUID())
	if err != nil {
		return err
	}
	request.Generation = record.Generation
	if err := n.offerPoint(request); err != nil {
		return err
	}
	if err := errors.Join(n.offerStoredDisks(ctx, survey, request), n.offerNeeds(request)); err != nil {
		return err
	}
	request.Naming, err = DescribeNaming(n.Host, n.Client, n.Domain, n.Migration.Get(rpc.DomainXML))
	n.Obstacles.Add(err)
	n.offerOpaqueImages(ctx, survey, request)
	if slices.ContainsFunc(request.Disks, protocol.DiskOffer.IsManagedSave) {
		n.Warnings = append(n.Warnings, saveIsUnknown) // libvirt looks for saves only when it starts.
	}
	if !n.IsStopped {
		n.Obstacles.Add(n.checkNVRAM(), n.warnOfCheckpoints())
	}
	n.Obstacles.Add(n.offerTether(request))
	n.Obstacles.Add(n.offerSnapshots(request)...)
	request.Records, err = request.Records.Edit(domxml.WithoutDefaultWatchdog)
	n.Obstacles.Add(err)
	return nil
}

func (n *Negotiation) takeNotes(reply protocol.Reply) {
	for _, layer := range reply.Plans {
		if layer.Note != "" && layer.Action != protocol.Refuse {
			n.Warnings = append(n.Warnings, layer.Note)
		}
	}
	n.Warnings = append(n.Warnings, reply.Warnings...)
	n.HasPartial = reply.HasPartial
}

// MigrationWhenStopped stands for libvirt's Prepare, for a guest that is shut off.
func MigrationWhenStopped(domain virt.Domain) (*rpc.Migration, error) {
	xml, err := domain.MigratableStoredXML()
	m := &rpc.Migration{Flags: rpc.Offline | rpc.Persist}
	m.Set(rpc.DomainXML, xml)
	return m, err
}

func (n *Negotiation) checker() plan.Checker {
	return plan.Checker{
		Tracker: n.Host.Tracker, Catalog: n.Host.Catalog, Extensions: n.Client.Extensions,
		FullCopy: n.Migration.Flags.Has(rpc.CopyAll),
	}
}

func (n *Negotiation) checkPlans(
	ctx context.Context, disks []protocol.DiskOffer, reply protocol.Reply,
) (found plan.Obstacles, again bool) {
	for _, obstacle := range reply.Obstacles {
		if strings.Contains(obstacle, " of "+plan.StoredName(n.IsStopped)) {
			// No flag of `virsh migrate` copies a stored disk, or gives it a path.
			obstacle = advice.ForMove(obstacle, true)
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
		if errors.Is(err, plan.ErrPlanAgain) {
			again = true
		} else {
			found.Add(err)
		}
	}
	if len(found) == 0 && len(reply.Plans) != countLayers(disks) {
		return plan.Obstacles{"the peer's plan does not cover the guest's disks"}, false
	}
	return found, again
}

func countLayers(disks []protocol.DiskOffer) (count int) {
	for _, disk := range disks {
		count += len(disk.Layers)
	}
	return count
}

func (n *Negotiation) checkDisk(
	ctx context.Context, disk *protocol.DiskOffer, plans []protocol.LayerPlan, isRefused bool,
) error {
	for depth, layer := range plans {
		if layer.Action == protocol.Refuse && isRefused {
			return nil
		}
		if disk.IsManagedSave() && layer.Action == protocol.Share {
			return errors.New("both hosts see the guest's managed save, so that either could resume it; " +
				"start the guest first")
		}
		if err := n.checker().Check(ctx, disk, depth, layer); err != nil {
			return fmt.Errorf("disk %s (%s): %w", disk.Target, disk.Layers[depth].Path, err)
		}
	}
	return nil
}
