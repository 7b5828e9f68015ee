package prune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// Examine gives a leftover its obstacle. If it has none, and removes is set, it removes the file.
func Examine(ctx context.Context, host *local.Host, file control.Leftover, removes bool) control.Leftover {
	if err := examine(ctx, host, file, removes); err != nil {
		file.Obstacle = err.Error()
		return file
	}
	file.IsRemoved = removes
	return file
}

func examine(ctx context.Context, host *local.Host, file control.Leftover, removes bool) error {
	// This comes first, so that a file which changes during the checks is left.
	identity, err := owned.Identify(file.Path)
	if owned.IsGone(err) {
		return errors.New("it is no longer at this path; a replica that turns round takes such a disk")
	} else if err != nil {
		return err
	}
	if file.UUID != "" {
		lock, err := host.Guests().Lock(ctx, file.UUID, ownership.LockTimeout)
		if err != nil {
			return err
		}
		defer lock.Release()
		if err := checkElsewhere(ctx, host, file); err != nil {
			return err
		}
	}
	if err := checkSettled(host, file); err != nil {
		return err
	}
	if err := checkUnused(ctx, host, file); err != nil || !removes {
		return err
	}
	return identity.Remove(file.Path)
}

// checkElsewhere fails unless the guest has taken all that the file holds to a host that has it now.
func checkElsewhere(ctx context.Context, host *local.Host, file control.Leftover) error {
	record, err := host.Guests().Load(file.UUID)
	went := record.Departure
	switch {
	case err != nil:
		return err
	case !host.LeftDisks().LeftBy(file.UUID, file.Path):
		return errors.New("it has changed since the guest left it")
	case went == nil:
		return errors.New("this host has no record that the guest is elsewhere")
	case went.Handoff == "":
		return errors.New("another host has started an older copy of the guest, which lacks what was written here")
	}
	peer := went.Peer.NameIn(host.Settings().Config)
	location, err := host.Finder().Ask(ctx, went.Peer, protocol.LocateRequest{UUID: file.UUID, ChecksDisks: true})
	switch {
	case err != nil:
		return fmt.Errorf("%s cannot say whether it has the guest: %w", peer, err)
	case location.Presence == protocol.InTransit:
		return errors.New("the guest is being moved")
	case location.Presence != protocol.Active && location.Presence != protocol.ShutOff:
		return fmt.Errorf("%s does not say that it has the guest, so this may be the only copy", peer)
	case location.HasLostDisk:
		return fmt.Errorf("the guest has lost one of its disks on %s", peer)
	}
	return nil
}

// checkSettled fails if a handoff may still need the file. Any that arrives may have to put a displaced one back.
func checkSettled(host *local.Host, file control.Leftover) error {
	records := host.Journal().Load()
	if len(records.Damaged) > 0 {
		return records.Damaged[0].Err()
	}
	for _, handoff := range records.Handoffs() {
		if handoff.UUID == file.UUID {
			return fmt.Errorf("handoff %s is not settled", handoff.ID)
		}
	}
	if len(records.Incoming) > 0 {
		return fmt.Errorf("handoff %s is bringing a guest here; try again once it has settled", records.Incoming[0].ID)
	}
	return nil
}

func checkUnused(ctx context.Context, host *local.Host, file control.Leftover) error {
	var domains []*domxml.Definition
	err := virt.WithConn(ctx, func(conn *virt.Conn) (err error) {
		domains, err = conn.EveryDefinition()
		return err
	})
	bases, basesErr := host.Catalog.Bases()
	if err = errors.Join(err, basesErr); err != nil {
		return fmt.Errorf("it is not known what uses it: %w", err)
	}
	isFile := func(path string) bool { return path != "" && storage.SameFile(path, file.Path) }
	for _, domain := range domains {
		if domain.UUID == file.UUID {
			return fmt.Errorf("domain %q is still defined here", domain.Name)
		}
		paths, err := pathsOf(domain)
		if slices.ContainsFunc(paths, isFile) {
			return fmt.Errorf("domain %q uses it", domain.Name)
		} else if err != nil {
			return fmt.Errorf("it is not known whether domain %q uses it: %w", domain.Name, err)
		}
	}
	for _, base := range bases {
		if isFile(base.Disk.Path) {
			return fmt.Errorf("base %s uses it", base.Name)
		}
	}
	if storage.InUse(file.Path) {
		return errors.New("a running QEMU uses it")
	}
	return checkNoOverlay(file.Path)
}

// pathsOf lists the files that hold a domain's data. The XML of one that is shut off may leave out backing files.
func pathsOf(domain *domxml.Definition) (paths []string, unread error) {
	paths = slices.Clone(domain.StatePaths)
	for _, disk := range domain.Disks {
		chain := disk.Chain()
		for _, file := range chain {
			paths = append(paths, file.Path, file.DataFile)
		}
		last := chain[len(chain)-1]
		if disk.ChainEnds || last.Path == "" || last.Format != string(storage.QCOW2) {
			continue
		}
		backing, err := backingFilesOf(storage.Layer{Path: last.Path, Format: storage.QCOW2})
		paths = append(paths, backing...)
		unread = cmp.Or(unread, err)
	}
	return paths, unread
}

// backingFilesOf goes on through an encrypted image, whose header is in the clear.
func backingFilesOf(layer storage.Layer) (paths []string, err error) {
	for {
		info, err := storage.Inspect(layer)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return paths, nil
		case err != nil && !errors.Is(err, storage.ErrEncrypted):
			return paths, err
		case info.Backing == nil || slices.Contains(paths, info.Backing.Path):
			return paths, nil
		}
		layer = *info.Backing
		paths = append(paths, layer.Path)
	}
}

// checkNoOverlay looks at the images beside a file, which may belong to no domain.
func checkNoOverlay(path string) error {
	entries, err := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		if !entry.Type().IsRegular() {
			continue
		}
		other := filepath.Join(filepath.Dir(path), entry.Name())
		info, _ := storage.Inspect(storage.Layer{Path: other, Format: storage.QCOW2}) // Most files are no qcow2.
		if info.Backing != nil && storage.SameFile(info.Backing.Path, path) {
			return fmt.Errorf("it is the backing file of %s", other)
		}
	}
	return err
}
