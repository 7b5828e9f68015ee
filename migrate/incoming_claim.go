package migrate

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/boot"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// dropStale ends what is left of this peer's earlier try, which it has given up.
func (h *Host) dropStale(peer, uuid string) {
	_, arrivals := h.unsettled()
	for _, a := range arrivals {
		if a.Peer == peer && a.UUID == uuid {
			a.stopTransfer()
			a.settleSoon()
		}
	}
}

// claim journals the arrival, and puts the new disks in place.
func (in *incoming) claim() (err error) {
	record := arrivalRecord{
		heading:        in.herald.heading,
		StartsTracking: in.isTracked && !in.host.Tracker.Tracks(in.definition.UUID),
		KeepsMemory:    in.keepsMemory,
		Defines:        in.migration.Flags.Has(rpc.Persist),
		Boot:           boot.ID(),
		Borrowed:       in.findBorrowed(),
	}
	in.host.claiming.Lock()
	defer in.host.claiming.Unlock()
	if record.FormerXML, err = in.checkUnclaimed(); err != nil {
		return err
	}
	if record.Replacements, err = in.draftDisks(); err != nil {
		return errors.Join(err, undoDrafts(record.Replacements))
	}
	in.arrival = in.host.addArrival(record, &in.transferHandle, in.herald)
	go in.watch()
	in.arrival.log.Info("handoff starts")
	if err := in.arrival.step(func() error { return in.arrival.Save(commit.DestinationState{}) }); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	// A mount that an earlier life of the guest left here would be in the way.
	err = in.host.Tracker.Release(record.UUID)
	for _, r := range record.Replacements {
		if err == nil {
			err = r.Install()
		}
	}
	if err == nil && record.StartsTracking {
		err = in.host.Tracker.Track(storage.TrackedDomain{UUID: record.UUID, Name: record.Domain})
	}
	return errors.Join(err, in.refreshPools())
}

// findBorrowed lists what the copy will use in place. libvirt never relabels what is read-only.
func (in *incoming) findBorrowed() (files []borrowedFile) {
	paths := slices.Clone(in.definition.StatePaths)
	for _, layer := range in.layers {
		if layer.Way == wayShared && layer.isWritable() {
			paths = append(paths, layer.Path)
		}
	}
	for _, path := range paths {
		if file, found := describeBorrowed(path); found {
			files = append(files, file)
		}
	}
	return files
}

func (in *incoming) refreshPools() error {
	return withDomain(in.ctx, in.definition.UUID, func(conn *virt.Conn, _ *virt.Domain, _ virt.State) (err error) {
		for _, disk := range in.definition.Disks {
			if disk.Pool != "" {
				err = errors.Join(err, conn.RefreshPool(disk.Pool))
			}
		}
		return err
	})
}

// checkUnclaimed fails if another handoff is bringing this guest or one of its files.
// It returns the definition that the guest has here now, if any.
func (in *incoming) checkUnclaimed() (formerXML string, err error) {
	_, arrivals := in.host.unsettled()
	for _, a := range arrivals {
		usesPath := func(l *incomingLayer) bool { return slices.Contains(a.paths, l.Path) }
		if a.ID == in.id || a.UUID == in.definition.UUID || slices.ContainsFunc(in.layers, usesPath) {
			return "", fmt.Errorf("handoff %s of domain %q has this guest or one of its files; see `handoff status` there, and try again when it is over", a.ID, a.Domain)
		}
	}
	err = withDomain(in.ctx, in.definition.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errAlreadyHere
		}
		if domain != nil {
			formerXML, err = domain.StoredXML()
		}
		return err
	})
	return formerXML, err
}
