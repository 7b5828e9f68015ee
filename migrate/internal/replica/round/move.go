package round

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/overlays"
	"handoff/storage"
)

// fewChanges are so few that the overlays would not grow much while they are sent.
const fewChanges = 32 << 20

// MovableDisks returns the targets of a replica's disks, or says why its guest cannot move by it.
func MovableDisks(ctx context.Context, job control.Job) (targets []string, err error) {
	err = virt.WithDomain(ctx, job.UUID, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return errNotDefined
		}
		found, err := describe(conn, domain, state, job.Excluded)
		if err != nil {
			return err
		}
		targets = found.targets()
		if err := checkVersions(conn); err != nil {
			return err
		}
		return found.checkMovable(domain)
	})
	return targets, err
}

func (d *description) targets() (targets []string) {
	for _, disk := range d.disks {
		targets = append(targets, disk.Target)
	}
	return targets
}

func (d *description) checkMovable(domain *virt.Domain) error {
	records, err := domain.Records()
	switch {
	case err != nil:
		return err
	case !records.IsEmpty():
		return errors.New("it has snapshots or checkpoints, which a replica lacks")
	case d.definition.NovaProject != "":
		return errors.New("Nova does not expect its disks to get overlays") //nolint:staticcheck // It is a name.
	case d.isStopped && domxml.HasManagedSave(d.definition.Name):
		return errors.New("it has a managed save")
	}
	for i, disk := range d.disks {
		if d.offers[i].IsEncrypted {
			return fmt.Errorf("disk %s is encrypted, and its replica has another key", disk.Target)
		}
		image := d.offers[i].Image
		if image == nil || storage.IsDevice(disk.Path) || image.Size != d.offers[i].Size {
			return fmt.Errorf("disk %s is not a plain raw or qcow2 file", disk.Target)
		}
		if err := d.checkOverlay(disk, image.Size); err != nil {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
	}
	return d.checkNoOtherBitmaps(domain)
}

func (d *description) checkOverlay(disk domxml.Disk, size int64) error {
	if !d.isStopped {
		return overlays.CheckRoom(disk, size)
	}
	if storage.HasBitmaps(disk.Path) && disk.Format == string(storage.QCOW2) {
		return errors.New("it has another program's bitmaps, which a replica lacks")
	}
	return nil
}

func (d *description) checkNoOtherBitmaps(domain *virt.Domain) error {
	if d.isStopped {
		return nil
	}
	nodes, err := domain.AllNodes()
	// No way of moving takes along a bitmap that is only in memory, such as ours or the one that libvirt's pivot leaves.
	isOthers := func(b virt.Bitmap) bool { return b.IsPersistent }
	if slices.ContainsFunc(nodes, func(n virt.Node) bool { return slices.ContainsFunc(n.Bitmaps, isOthers) }) {
		return errors.New("its disks have another program's bitmaps, which a replica lacks")
	}
	return err
}

// A Move is the rounds of a move by a replica. Its caller holds the guest's lock.
type Move struct {
	try *try
	// sentBefore is what its earlier rounds have sent.
	sentBefore atomic.Int64
}

// NewMove takes the job that keeps the replica. Its rounds end with ctx.
func NewMove(ctx context.Context, host *local.Host, job control.Job, peer string) *Move {
	order := control.JobOrder{ID: job.ID, UUID: job.UUID, Excluded: job.Excluded}
	t := newTry(ctx, host, control.Job{JobOrder: order}, peer)
	t.isOfMove = true
	return &Move{try: t}
}

// SetLimit takes bytes a second, or 0 for no limit.
func (m *Move) SetLimit(limit int64) { m.try.SetLimit(limit) }

// Transfer returns nil between rounds.
func (m *Move) Transfer() *control.Transfer {
	transfer := m.try.Transfer()
	if transfer != nil {
		transfer.SentBytes += m.SentBytes()
	}
	return transfer
}

// SentBytes is that of the rounds which have ended.
func (m *Move) SentBytes() int64 { return m.sentBefore.Load() }

// HasFewChanges reports whether a running guest's bitmaps have marked little. It only guesses that those are the ones
// which the replica goes by.
func (m *Move) HasFewChanges() (hasFew bool) {
	found, _, err := m.try.find(m.try.ctx)
	if err != nil || found.isStopped {
		return false
	}
	_ = runningGuest{description: found, host: m.try.host}.whileIdle(m.try.ctx,
		func(_ *virt.Conn, _ *virt.Domain, nodes []virt.Node) error {
			hasFew = !slices.ContainsFunc(nodes, hasManyChanges)
			return nil
		}) // A failure recurs in the round.
	return hasFew
}

func hasManyChanges(node virt.Node) bool {
	records := slices.DeleteFunc(slices.Clone(node.Bitmaps), func(b virt.Bitmap) bool { return !isRecord(b.Name) })
	// The newest is that of the last whole pass. Any older one has more, and goes with the next.
	return !slices.ContainsFunc(records, func(b virt.Bitmap) bool { return b.DirtyBytes <= fewChanges })
}

// CatchUp is an ordinary round.
func (m *Move) CatchUp() error {
	_, _, err := m.try.send()
	if transfer := m.try.Transfer(); transfer != nil {
		m.sentBefore.Add(transfer.SentBytes)
	}
	m.try.update(func() { m.try.session, m.try.standing = nil, standing{} })
	return err
}

// Finish returns a point that has all of the disks. If the guest runs, it gives those overlays first, and the point has
// all beneath them.
func (m *Move) Finish() (local.Point, error) {
	t := m.try
	found, source, err := t.find(t.ctx)
	if err != nil {
		return local.Point{}, err
	}
	point := local.Point{Targets: found.targets()}
	if stopped, isStopped := source.(stoppedGuest); isStopped {
		point.CheckUnchanged, err = stopped.watch()
	} else {
		source, err = overlay(t.ctx, runningGuest{description: found, host: t.host})
	}
	if err != nil {
		return point, err
	}
	t.find = func(context.Context) (*description, guest, error) { return found, source, nil }
	err = m.CatchUp()
	point.ID = t.point
	return point, err
}

// watch returns a function that fails once the guest has run, or its images have been written to.
func (g stoppedGuest) watch() (checkUnchanged func() error, err error) {
	then, err := g.stamp()
	return func() error {
		if now, err := g.stamp(); err != nil || now != then {
			return errors.Join(err, errors.New("the guest's disks have been used meanwhile; move it again"))
		}
		return nil
	}, err
}
