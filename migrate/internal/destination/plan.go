package destination

import (
	"errors"
	"fmt"

	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

var errAlreadyHere = errors.New("a domain with this UUID is already active there")

// A guest is what a peer's plan asks us to take.
type guest struct {
	*virt.Definition
	handoffID   string
	migration   *rpc.Migration
	isTracked   bool
	keepsMemory bool
}

func (g *guest) isOffline() bool { return g.migration.Flags.Has(rpc.Offline) }

// readPlan checks a request against every limit on input.
func readPlan(request *protocol.PlanRequest) (*guest, error) {
	migration, err := rpc.ParseMigration(rpc.Prepare, request.Arguments)
	if err != nil {
		return nil, err
	}
	if err := protocol.CheckFlags(migration); err != nil {
		return nil, err
	}
	definition, err := virt.ParseDefinition(migration.Get(rpc.DomainXML))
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
	return &guest{
		Definition: definition, handoffID: request.ID, migration: migration, isTracked: request.Tracked, keepsMemory: request.KeepsMemory,
	}, nil
}

func checkLimits(request *protocol.PlanRequest) error {
	targets, count := map[string]bool{}, 0
	for _, disk := range request.Disks {
		targets[disk.Target] = true
		count += 1 + len(disk.Layers)
		for _, l := range disk.Layers {
			if min(l.Size, l.FileSize, l.Allocated) < 0 || max(l.Size, l.FileSize, l.Allocated) > storage.MaxDiskSize {
				return fmt.Errorf("disk %q is over the limit of 16 TiB", disk.Target)
			}
		}
	}
	if !journal.IsID(request.ID) || len(targets) != len(request.Disks) || count > protocol.MaxLayers {
		return fmt.Errorf("the plan is malformed, or has more than %d disks and images", protocol.MaxLayers)
	}
	return nil
}

// plan decides the action for each layer, or refuses. It changes nothing.
func (t *transfer) plan(request *protocol.PlanRequest) (reply protocol.Reply, err error) {
	t.guest, err = readPlan(request)
	if err != nil {
		return reply, err
	}
	if t.guest.isOffline() {
		return reply, t.confine(t.guest.Definition)
	}
	t.service.dropStale(t.link.peer, t.guest.UUID)
	neighbours, err := t.lookAround()
	if err != nil {
		return reply, err
	}
	layers, err := t.planner.Decide(t.ctx, plan.Guest{
		Definition: t.guest.Definition, Disks: request.Disks, FullCopy: t.guest.migration.Flags.Has(rpc.CopyAll), Neighbours: neighbours,
	})
	if err != nil {
		return reply, err
	}
	for _, planned := range layers {
		t.disks.layers = append(t.disks.layers, &layer{Layer: planned})
		reply.Plans = append(reply.Plans, planned.LayerPlan)
	}
	return reply, errors.Join(t.planner.ConfineAll(t.guest.Definition), plan.CheckSpace(layers))
}

// lookAround finds the guest's volumes in this host's pools, and returns all definitions here.
func (t *transfer) lookAround() (neighbours []*virt.Definition, err error) {
	err = virt.WithDomain(t.ctx, t.guest.UUID, func(conn *virt.Conn, _ *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errAlreadyHere
		}
		neighbours, err = conn.AllDefinitions()
		if err != nil {
			return err
		}
		return conn.Locate(t.guest.Definition)
	})
	return neighbours, err
}

// confine checks every image that a definition names, by path or by pool.
func (t *transfer) confine(definition *virt.Definition) error {
	err := virt.WithDomain(t.ctx, definition.UUID, func(conn *virt.Conn, _ *virt.Domain, _ virt.State) error {
		return conn.Locate(definition)
	})
	if err != nil {
		return err
	}
	return t.planner.ConfineAll(definition)
}
