package destination

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/migrate/rpc"
	"handoff/storage"
)

var errAlreadyHere = errors.New("a domain with this UUID is already active there")

// A guest is what a peer's plan asks us to take.
type guest struct {
	*domxml.Definition
	// request has the source's names, and the definition above has this host's.
	request    *protocol.PlanRequest
	migration  *rpc.Migration
	renamer    *plan.Renamer
	tetherPlan tether.ArrivalPlan
	// lacks are the things that it needs and that this host did not have when the plan was made.
	lacks []virt.Lack
	// warnings are those of the plan that are not of one layer.
	warnings []string
	// neighbours are the domains that this host had when the plan was made.
	neighbours []*domxml.Definition
	// isStopped means that it is shut off, so that only its files come.
	isStopped bool
	// records have this host's names.
	records domxml.Records
	// replica is nil unless it has one here, or a failed move has left a partial one.
	replica *store.Copy
	// mayPostCopy means that the source may come to a point from which it cannot go back.
	mayPostCopy bool
}

// isOffline reports whether only the definition comes.
func (g *guest) isOffline() bool { return g.migration.Flags.Has(rpc.Offline) && !g.isStopped }

// readPlan checks a request against every limit on input.
func readPlan(request *protocol.PlanRequest, renamer *plan.Renamer) (*guest, error) {
	migration, err := rpc.ParseMigration(rpc.Prepare, request.Arguments)
	if err != nil {
		return nil, err
	}
	if err := protocol.CheckFlags(migration); err != nil {
		return nil, err
	}
	xml, err := withOurNames(migration.Get(rpc.DomainXML), request.Tether, renamer)
	if err != nil {
		return nil, err
	}
	migration.Set(rpc.DomainXML, xml)
	definition, err := domxml.ParseDefinition(xml)
	if err != nil {
		return nil, err
	}
	if name := migration.Get(rpc.DomainName); name != "" {
		definition.Name = name
		migration.Set(rpc.DomainName, name) // This drops any second name.
	}
	if err := checkLimits(request); err != nil {
		return nil, err
	}
	storedXML, err := withOurNames(request.StoredXML, request.Tether, renamer)
	if err != nil {
		return nil, err
	}
	if err := plan.AddStoredDisks(definition, storedXML, request.Disks); err != nil {
		return nil, err
	}
	if request.IsStopped {
		if err := plan.AddStateFiles(definition, request.Disks); err != nil {
			return nil, err
		}
	}
	mayPostCopy := migration.Flags.Has(rpc.PostCopy)
	migration.Flags &^= rpc.PostCopy | rpc.Parallel | rpc.ZeroCopy // Only one plain stream comes.
	return &guest{
		Definition: definition, request: request, migration: migration, renamer: renamer,
		isStopped: request.IsStopped, mayPostCopy: mayPostCopy,
	}, nil
}

func checkLimits(request *protocol.PlanRequest) error {
	targets, count := map[string]bool{}, 0
	for _, disk := range request.Disks {
		targets[disk.Target] = true
		count += 1 + len(disk.Layers)
		if request.IsStopped && disk.Method == protocol.Mirrored {
			return errors.New("the plan has a mirror for a guest that is shut off")
		}
		for _, l := range disk.Layers {
			if min(l.Size, l.FileSize, l.Allocated) < 0 || max(l.Size, l.FileSize, l.Allocated) > storage.MaxDiskSize {
				return fmt.Errorf("disk %q is over the limit of 16 TiB", disk.Target)
			}
		}
	}
	if request.Generation != nil && !request.Generation.IsWellFormed() {
		return errors.New("the plan's generation is malformed")
	}
	if !journal.IsID(request.ID) || len(targets) != len(request.Disks) || count > protocol.MaxLayers {
		return fmt.Errorf("the plan is malformed, or has more than %d disks and images", protocol.MaxLayers)
	}
	return nil
}

// plan decides the action for each layer, or refuses. It changes nothing, and can be repeated.
func (t *transfer) plan(request *protocol.PlanRequest) (reply protocol.Reply, err error) {
	t.isAgreed = false
	t.disks.SetPlan(nil)
	renamer, err := t.newRenamer(request.Naming)
	if err != nil {
		return reply, err
	}
	t.guest, err = readPlan(request, renamer)
	if err != nil {
		return reply, err
	}
	if t.guest.isOffline() {
		t.isAgreed = true
		return reply, errors.Join(t.confine(t.guest.Definition)...)
	}
	obstacles, err := t.findObstacles()
	if err != nil {
		return reply, err
	}
	for _, l := range t.disks.Layers() {
		reply.Plans = append(reply.Plans, l.LayerPlan)
	}
	t.warnOfPoints()
	reply.Warnings, reply.HasPartial = t.guest.warnings, t.guest.hasPartial()
	t.isAgreed = len(obstacles) == 0 && !request.IsCheck
	if !t.link.extensions.Has(protocol.AnyDisk) {
		return reply, obstacles.Err()
	}
	reply.Obstacles = obstacles
	return reply, nil
}

func (t *transfer) newRenamer(naming protocol.Naming) (*plan.Renamer, error) {
	renamer, err := plan.NewRenamer(t.host, t.link.peer, naming)
	if err != nil || len(renamer.Map.Networks) == 0 {
		return renamer, err
	}
	return renamer, virt.WithConn(t.ctx, func(conn *virt.Conn) error {
		renamer.FindNetworks(conn)
		return nil
	})
}

func (t *transfer) findObstacles() (obstacles plan.Obstacles, err error) {
	request := t.guest.request
	if !request.IsCheck {
		t.service.dropStale(t.link.peer, t.guest.UUID)
	} else {
		obstacles.Add(t.service.journal.CheckRoom())
	}
	obstacles.Add(t.service.journal.CheckReturn(t.guest.UUID), t.host.CheckNoOverlays(t.guest.UUID), t.planTether())
	obstacles.Add(fence.New(t.host).CheckArrival(t.guest.UUID, request.Generation))
	here, err := t.queryLibvirt()
	if err != nil {
		return nil, err
	}
	obstacles = append(obstacles, here...)
	t.guest.replica = t.replicas().CopyOf(t.link.peer, t.guest.UUID)
	guest := plan.Guest{
		Definition: t.guest.Definition, Disks: request.Disks, FullCopy: t.guest.migration.Flags.Has(rpc.CopyAll),
		Neighbours: t.guest.neighbours, Map: t.guest.renamer.Map, IsStopped: t.guest.isStopped,
		Replica: t.guest.replica, Point: request.Point, IsCheck: request.IsCheck, Reclaimable: t.replicas().Reclaimable(),
	}
	if t.guest.isStopped {
		t.planner.Directories = slices.Concat(t.planner.Directories, t.guest.StateDirectories())
		obstacles.Add(t.checkNoOtherSave())
	}
	if !request.IsCheck {
		if err := t.reserve(t.planner.ReadOnlyPaths(guest)); err != nil {
			return nil, err
		}
	}
	layers, refusals := t.planner.Decide(t.ctx, guest)
	obstacles.Add(refusals...)
	obstacles.Add(plan.CheckStoredLayers(layers)...)
	t.disks.SetPlan(layers)
	t.releaseExcept(layers)
	t.guest.records, err = t.guest.renamer.PlaceRecords(request.Records, layers)
	obstacles.Add(err)
	if request.StoredXML != "" {
		refusals, err := t.checkStored(request.StoredXML)
		if err != nil {
			return nil, err
		}
		obstacles.Add(refusals...)
	}
	unmet, err := t.checkNeeds(len(obstacles) > 0)
	if err != nil {
		return nil, err
	}
	return append(obstacles, unmet...), context.Cause(t.ctx)
}

// queryLibvirt also finds the guest's neighbours, and its volumes in this host's pools.
func (t *transfer) queryLibvirt() (obstacles plan.Obstacles, err error) {
	err = virt.WithDomain(t.ctx, t.guest.UUID, func(conn *virt.Conn, _ *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errAlreadyHere
		}
		obstacles.Add(conn.Locate(t.guest.Definition))
		t.guest.neighbours, err = conn.AllDefinitions()
		return err
	})
	isNamesake := func(other *domxml.Definition) bool {
		return other.Name == t.guest.Name && other.UUID != t.guest.UUID
	}
	if slices.ContainsFunc(t.guest.neighbours, isNamesake) {
		obstacles.Add(fmt.Errorf("another domain has the name %q; give the guest a new one with --dname", t.guest.Name))
	}
	return obstacles, err
}
