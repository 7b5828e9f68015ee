package round

import (
	"context"
	"crypto/sha256"
	"fmt"
	"iter"
	"os"
	"slices"
	"sort"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

// A stoppedGuest is read from its images, without a lock, so that it can be started at any time. Its record of changes
// is only a stamp, which any start or write changes.
type stoppedGuest struct {
	*description
	host *local.Host
}

func layerOf(disk domxml.Disk) (storage.Layer, error) {
	layer := storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)}
	isKnownFormat := layer.Format == storage.Raw || layer.Format == storage.QCOW2
	if disk.Path == "" || disk.Slice != nil || !isKnownFormat || disk.IsEncrypted() {
		return layer, fmt.Errorf("disk %s can be read only while the guest runs", disk.Target)
	}
	return layer, nil
}

// stamp covers libvirt's log of the guest, which grows at each start. A block device's own times show no write.
func (g stoppedGuest) stamp() (string, error) {
	paths := []string{"/var/log/libvirt/qemu/" + g.definition.Name + ".log"}
	for _, disk := range g.disks {
		layer, err := layerOf(disk)
		if err != nil {
			return "", err
		}
		chain, err := storage.InspectChain(layer)
		if err != nil {
			return "", fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		for _, info := range chain {
			paths = append(paths, info.Path)
		}
	}
	hash := sha256.New()
	for _, path := range paths {
		var stat unix.Stat_t
		if err := unix.Stat(path, &stat); err != nil && !os.IsNotExist(err) {
			return "", fmt.Errorf("%s: %w", path, err)
		}
		fmt.Fprintln(hash, path, stat.Ino, stat.Size, stat.Mtim.Nano(), stat.Ctim.Nano())
	}
	return fmt.Sprintf("stopped-%x", hash.Sum(nil)), nil
}

// check returns the guest's files, and its stamp, if it is still shut off.
func (g stoppedGuest) check(ctx context.Context) (files map[string][]byte, stamp string, err error) {
	if err := g.checkIdle(g.host); err != nil {
		return nil, "", err
	}
	err = virt.WithDomain(ctx, g.definition.UUID, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		isInUse := func(disk domxml.Disk) bool { return storage.InUse(disk.Path) }
		if domain == nil || state != virt.Off || slices.ContainsFunc(g.disks, isInUse) {
			return errChanged
		}
		if err := g.checkSame(conn, domain); err != nil {
			return err
		}
		files, err = g.readFiles(domain)
		return err
	})
	if err == nil {
		stamp, err = g.stamp()
	}
	return files, stamp, err
}

func (g stoppedGuest) beginPass(ctx context.Context, states []protocol.DiskState) (string, []bool, error) {
	_, stamp, err := g.check(ctx)
	var hasRecord []bool
	for _, state := range states {
		hasRecord = append(hasRecord, state.Since == stamp)
	}
	return stamp, hasRecord, err
}

func (g stoppedGuest) capture(ctx context.Context, order captureOrder, use func(*capture) error) error {
	taken := &capture{instant: time.Now(), isLasting: true, mustEnd: func() bool { return ctx.Err() != nil }}
	for i, disk := range g.disks {
		layer, _ := layerOf(disk) // beginPass has checked it.
		image, err := storage.OpenImage(layer)
		if err != nil {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		defer image.Close()
		if protocol.WholeSectors(image.Size()) != g.offers[i].Size {
			return errChanged
		}
		data := sync.OnceValue(func() []storage.Extent { return slices.Collect(image.Data()) })
		taken.disks = append(taken.disks, stillDisk{image, data})
	}
	if err := use(taken); err != nil {
		return err
	}
	files, stamp, err := g.check(ctx)
	if err == nil && stamp != order.record {
		return errChanged
	}
	taken.files = files
	return err
}

type stillDisk struct {
	sums.Reader
	// data lists all of the image only once, since that takes a qemu-img.
	data func() []storage.Extent
}

func (d stillDisk) Data(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return func(yield func(storage.Extent, error) bool) {
		all := d.data()
		first := sort.Search(len(all), func(i int) bool { return all[i].End() > within.Offset })
		for _, e := range all[first:] {
			from, to := max(e.Offset, within.Offset), min(e.End(), within.End())
			if to <= from || !yield(storage.Extent{Offset: from, Length: to - from}, nil) {
				return
			}
		}
	}
}

func (stillDisk) changes(storage.Extent) iter.Seq2[storage.Extent, error] {
	return func(func(storage.Extent, error) bool) {}
}
