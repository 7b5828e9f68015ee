package oldcopy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/durable"
	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/journal"
	"handoff/storage"
)

// GiveWay is for a peer that is adding a replica of these disks. If this host's copy of the guest is fenced, it sets that
// aside, and returns its disks by their targets.
func (s Store) GiveWay(ctx context.Context, uuid string, targets []string) (map[string]storage.Layer, error) {
	if guest, err := s.host.Guests().Load(uuid); err != nil || !guest.IsFenced() || guest.Departure != nil {
		return nil, err
	}
	lock, err := s.host.Guests().Lock(ctx, uuid, ownership.LockTimeout)
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	// This notes the copy's autostart, and finds whether there still is a copy.
	isActive, err := fence.New(s.host).Enforce(ctx, uuid)
	if err != nil {
		return nil, err
	}
	guest, err := s.host.Guests().Load(uuid)
	if err != nil || !guest.IsFenced() {
		return nil, err
	}
	if err := checkChosen(guest, isActive); err != nil {
		return nil, err
	}
	if err := cmp.Or(s.host.Journal().CheckDeparture(uuid, false), s.host.CheckNoOverlays(uuid)); err != nil {
		return nil, err
	}
	if isActive {
		if err := save(ctx, guest); err != nil {
			return nil, fmt.Errorf("save the memory of its paused copy, which `virsh destroy` there would give up: %w", err)
		}
	}
	if err := s.endOwnReplica(uuid); err != nil {
		return nil, err
	}
	return s.SetAside(ctx, uuid, targets)
}

// checkChosen leaves it to an operator to end a copy that has run beside the other, or without its knowledge.
func checkChosen(guest ownership.GuestRecord, isActive bool) error {
	isGivenUp := guest.Fence != nil && guest.Fence.IsGivenUp
	switch {
	case isActive && !isGivenUp:
		return fmt.Errorf("its own copy of the guest is paused; `handoff replica resolve %s --keep HOST` "+
			"chooses between the two", guest.Name)
	case guest.IsInConflict() && guest.Fence != nil && !guest.IsSetAside():
		return fmt.Errorf("its own copy of the guest is from a move or a promotion that this one knows nothing of; "+
			"`handoff replica resolve %s --keep HOST` chooses between the two", guest.Name)
	}
	return nil
}

// save has no time limit, since it writes all of the guest's memory.
func save(ctx context.Context, guest ownership.GuestRecord) error {
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	domain, err := conn.Lookup(guest.UUID)
	if err != nil {
		return err
	}
	if err := makePersistent(conn, domain); err != nil {
		return err
	}
	return conn.Explain(domain.ManagedSave(guest.Fence.WasRunning))
}

func makePersistent(conn *virt.Conn, domain virt.Domain) error {
	if stored, err := domain.StoredXML(); err != nil || stored != "" {
		return err
	}
	xml, err := domain.MigratableXML()
	if err != nil {
		return err
	}
	return conn.Define(xml)
}

func (s Store) endOwnReplica(uuid string) error {
	if err := s.host.Guests().Edit(uuid, func(guest *ownership.GuestRecord) { guest.Replica = nil }); err != nil {
		return err
	}
	return s.host.EndReplica(uuid, errors.New("another copy of the guest has taken its place"))
}

// SetAside renames these disks of a guest that is shut off, and its state files. Its definition stays. It does nothing if
// the guest is not defined here, and can be repeated. The caller holds the guest's lock.
func (s Store) SetAside(ctx context.Context, uuid string, targets []string) (disks map[string]storage.Layer, err error) {
	err = virt.WithDomain(ctx, uuid, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state != virt.Off {
			return errors.New("this host's copy of the guest is not shut off")
		}
		r, err := s.begin(conn, domain, uuid, targets)
		if r == nil || err != nil {
			return err
		}
		if disks, err = r.renameFiles(); err != nil || domain == nil {
			return err
		}
		return forgetSnapshots(conn, *domain)
	})
	return disks, err
}

// begin returns nil if there is no copy, or if that has been discarded.
func (s Store) begin(conn *virt.Conn, domain *virt.Domain, uuid string, targets []string) (*record, error) {
	guest, err := s.host.Guests().Load(uuid)
	switch {
	case err != nil:
		return nil, err
	case guest.IsSetAside() && s.Has(guest.Fence.OldCopy):
		return s.load(guest.Fence.OldCopy)
	case guest.IsSetAside() || domain == nil:
		return nil, nil
	}
	// A mount that is left from when the guest last ran would hide its file.
	if err := s.host.Tracker.Release(uuid); err != nil {
		return nil, err
	}
	r := &record{ID: journal.NewID(), UUID: uuid, Name: domain.Name(), Time: time.Now()}
	if guest.Latest != nil {
		r.Peer = guest.Latest.Holder
	}
	if r.Files, err = filesOf(conn, *domain, targets); err != nil {
		return nil, err
	}
	if r.Snapshots, err = domain.Records(); err != nil {
		return nil, err
	}
	xml, err := domain.StoredXML()
	if err != nil {
		return nil, err
	}
	if err := durable.WriteFile(s.xmlPath(r.ID), []byte(xml), 0o600); err != nil {
		return nil, err
	}
	if err := durable.Save(s.path(r.ID), r); err != nil {
		return nil, err
	}
	return r, s.host.Guests().Edit(uuid, func(guest *ownership.GuestRecord) {
		guest.EditFence(func(fence *ownership.Fence) { fence.OldCopy = r.ID })
	})
}

func filesOf(conn *virt.Conn, domain virt.Domain, targets []string) (files []file, err error) {
	definition, err := domain.Definition()
	if err != nil {
		return nil, err
	}
	_ = conn.Locate(definition) // A volume that is not here has no path.
	others, err := conn.AllDefinitions()
	if err != nil {
		return nil, err
	}
	others = slices.DeleteFunc(others, func(other *domxml.Definition) bool { return other.UUID == definition.UUID })
	stateFiles, err := definition.StateFiles()
	if err != nil {
		return nil, err
	}
	for i, disk := range slices.Concat(stateFiles, definition.Disks) {
		isState := i < len(stateFiles)
		if _, err := os.Stat(disk.Path); err != nil || !isState && !slices.Contains(targets, disk.Target) {
			continue
		}
		found := file{Name: disk.Target, IsState: isState}
		found.Path, found.Format = disk.Path, storage.Format(disk.Format)
		if identity, err := owned.Identify(disk.Path); err == nil && isOwnFile(disk.Path, others) {
			found.Identity = &identity
		}
		files = append(files, found)
	}
	return files, nil
}

// isOwnFile is false on shared storage, where the other copy may be running on that very file.
func isOwnFile(path string, others []*domxml.Definition) bool {
	isIt := func(source domxml.Source) bool { return source.Path != "" && storage.SameFile(source.Path, path) }
	hasIt := func(disk domxml.Disk) bool { return slices.ContainsFunc(disk.Chain(), isIt) }
	isOthers := slices.ContainsFunc(others, func(other *domxml.Definition) bool { return slices.ContainsFunc(other.Disks, hasIt) })
	return !isOthers && !storage.IsDevice(path) && sharing.IsLocal(path) && !storage.InUse(path)
}

func (r *record) renameFiles() (map[string]storage.Layer, error) {
	disks := map[string]storage.Layer{}
	for _, f := range r.Files {
		if f.Identity != nil && f.Identity.IsAt(f.Path) {
			if err := rename(f.Path, r.pathOf(f)); err != nil {
				return nil, err
			}
			fault.Reach(fault.SetAside)
		}
		if !f.IsState {
			disks[f.Name] = storage.Layer{Path: r.pathOf(f), Format: f.Format}
		}
	}
	return disks, nil
}

func rename(from, to string) error {
	if err := owned.Rename(from, to); err != nil {
		return err
	}
	return owned.SyncDir(filepath.Dir(to))
}

// forgetSnapshots keeps libvirt from taking them for those of the guest that comes home.
func forgetSnapshots(conn *virt.Conn, domain virt.Domain) error {
	records, err := domain.Records()
	if err != nil || records.IsEmpty() {
		return err
	}
	xml, err := domain.StoredXML()
	if err != nil {
		return err
	}
	if err := domain.Undefine(); err != nil {
		return err
	}
	return conn.Define(xml)
}

// Restore undoes SetAside, and can be repeated. The caller holds the guest's lock.
func (s Store) Restore(ctx context.Context, uuid string) error {
	guest, err := s.host.Guests().Load(uuid)
	if err != nil || !guest.IsSetAside() {
		return err
	}
	r, err := s.load(guest.Fence.OldCopy)
	if err != nil {
		return err
	}
	for _, f := range r.Files {
		if f.Identity == nil || f.Identity.IsAt(f.Path) {
			continue
		}
		if err := rename(r.pathOf(f), f.Path); err != nil {
			return err
		}
	}
	if err := s.redefine(ctx, r); err != nil {
		return err
	}
	err = s.host.Guests().Edit(uuid, func(guest *ownership.GuestRecord) {
		guest.EditFence(func(fence *ownership.Fence) { fence.OldCopy = "" })
	})
	if err != nil {
		return err
	}
	return s.forget(r.ID)
}

func (s Store) redefine(ctx context.Context, r *record) error {
	xml, err := os.ReadFile(s.xmlPath(r.ID))
	if err != nil {
		return err
	}
	return virt.WithConn(ctx, func(conn *virt.Conn) error {
		if err := conn.Define(string(xml)); err != nil {
			return err
		}
		domain, err := conn.Lookup(r.UUID)
		if err != nil {
			return err
		}
		return domain.Redefine(r.Snapshots)
	})
}
