package source

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// plan agrees with the destination on the action for each layer. It adds the disks to the request.
func (t *transfer) plan(m *rpc.Migration, request *protocol.PlanRequest) (layers []*layer, err error) {
	ctx := t.tasks.ctx
	survey := &plan.Survey{Tracker: t.host.Tracker}
	defer survey.Close()
	request.Disks, err = t.describeDisks(m, survey)
	if err != nil {
		return nil, err
	}
	reply, err := t.client.Call(ctx, protocol.Request{Plan: request})
	if err != nil {
		return nil, err
	}
	for i := range request.Disks {
		disk := &request.Disks[i]
		for depth, offer := range disk.Layers {
			layers = append(layers, &layer{Info: offer.Info, space: protocol.LayerSpace(len(layers)), disk: disk, depth: depth})
		}
	}
	if len(reply.Plans) != len(layers) {
		return nil, errors.New("the peer's plan does not cover the guest's disks")
	}
	checker := plan.Checker{Tracker: t.host.Tracker, Catalog: t.host.Catalog, Extensions: t.client.Extensions}
	for i, layer := range layers {
		layer.plan = reply.Plans[i]
		if err := checker.Check(ctx, layer.disk, layer.depth, layer.plan); err != nil {
			return nil, layer.explain(err)
		}
	}
	return layers, nil
}

func (t *transfer) describeDisks(m *rpc.Migration, survey *plan.Survey) ([]protocol.DiskOffer, error) {
	definition, err := t.guest.Definition()
	if err != nil {
		return nil, err
	}
	if err := t.guest.libvirt.Locate(definition); err != nil {
		return nil, err
	}
	offers := make([]protocol.DiskOffer, len(definition.Disks))
	for i, disk := range definition.Disks {
		method, err := t.copyMethod(m, disk)
		if err != nil {
			return nil, fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		offers[i], err = survey.Describe(t.tasks.ctx, disk, method)
		if err != nil {
			return nil, err
		}
	}
	return offers, nil
}

func (t *transfer) copyMethod(m *rpc.Migration, disk virt.Disk) (protocol.CopyMethod, error) {
	isTracked, err := t.isTracked(disk)
	switch {
	case err != nil:
		return protocol.NotCopied, err
	case isMirrored(m, disk):
		return protocol.Mirrored, nil
	case isTracked:
		return protocol.Tracked, nil
	}
	return protocol.NotCopied, nil
}

func (t *transfer) isTracked(disk virt.Disk) (bool, error) {
	served, err := t.host.Tracker.Open(disk.Path)
	if errors.Is(err, storage.ErrNotTracked) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer served.Close()
	return !served.BypassedBy(t.guest.qemu.PID), nil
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
