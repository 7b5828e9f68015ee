package source

import (
	"cmp"
	"fmt"
	"iter"
	"os"
	"slices"
	"sync/atomic"

	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// A layer is one file of one of the guest's disks.
type layer struct {
	storage.Info
	space reduce.Space
	disk  *protocol.DiskOffer
	depth int
	plan  protocol.LayerPlan
	// isStopped means that its guest is shut off.
	isStopped bool

	// Of a file that is sent byte for byte:
	image   *storage.Image
	tracked *storage.TrackedDisk // nil if it never changes
	// isUnchanged is for one that is not tracked.
	isUnchanged func() bool
	seed        storage.ContentID // the base that firstPass leaves out, or ""
	firstPass   iter.Seq[storage.Extent]

	// Of a mirror:
	grid     storage.Grid
	exported atomic.Bool
	// backfill is nil unless what its backing files show goes ahead of it.
	backfill *storage.Image
}

func (l *layer) explain(err error) error {
	return fmt.Errorf("disk %s (%s): %w", l.disk.Target, l.Path, err)
}

// isWritableFile reports whether the guest writes to it, and it is sent byte for byte.
func (l *layer) isWritableFile() bool {
	return l.plan.Action == protocol.CopyFile && l.depth == 0 && l.disk.Writable
}

// open gets a layer ready for its action.
func (l *layer) open(tracker *storage.Tracker) (err error) {
	switch {
	case l.plan.Action == protocol.Share:
		if served, err := tracker.Open(l.Path); err == nil {
			defer served.Close()
			return served.ForgetBase() // The other host will write to it.
		}
	case l.plan.Action == protocol.Mirror:
		if image, err := storage.OpenImage(l.Layer); err == nil {
			defer image.Close()
			l.grid = storage.ReadGrid(image)
		}
		if l.plan.Backfill {
			l.backfill, err = storage.OpenImage(l.disk.Layers[1].Layer)
		}
	case l.isWritableFile() && !l.isStopped:
		l.tracked, err = tracker.Open(l.Path)
		if err != nil {
			return err
		}
		l.image = l.tracked.Image
		l.seed, l.firstPass, err = l.tracked.StartChanges()
	case l.plan.Action == protocol.CopyFile:
		l.isUnchanged = storage.Watch(l.Path)
		l.image, err = storage.OpenImage(storage.Layer{Path: l.Path, Format: storage.Raw})
		if err != nil {
			return err
		}
		l.firstPass = l.image.Data()
	}
	return err
}

// longHole is the least that is worth asking the file system about. So the small changes that are sent
// while the guest is paused never wait for ZFS to sync.
const longHole = 8 << 20

// pieces cuts an extent of the file into long holes, for which it yields true, and chunks to read.
func (l *layer) pieces(extent storage.Extent) iter.Seq2[storage.Extent, bool] {
	return func(yield func(storage.Extent, bool) bool) {
		for at := extent.Offset; at < extent.End(); at += longHole {
			piece := storage.Extent{Offset: at, Length: min(longHole, extent.End()-at)}
			if piece.Length == longHole && l.image.IsHole(piece) {
				if !yield(piece, true) {
					return
				}
				continue
			}
			for chunk := range piece.Chunks() {
				if !yield(chunk, false) {
					return
				}
			}
		}
	}
}

// layers are all those of a guest, in the plan's order.
type layers []*layer

func (all layers) open(tracker *storage.Tracker) error {
	for _, l := range all {
		if err := l.open(tracker); err != nil {
			return l.explain(err)
		}
	}
	return nil
}

func (all layers) close() {
	for _, l := range all {
		if l.tracked != nil {
			l.tracked.Close()
		} else if l.image != nil {
			l.image.Close()
		}
		if l.backfill != nil {
			l.backfill.Close()
		}
	}
}

// prepareRequest offers the bases that these layers have most in common with.
func (all layers) prepareRequest(tracker *storage.Tracker) (*protocol.PrepareRequest, error) {
	request := &protocol.PrepareRequest{Seeds: map[reduce.Space]storage.ContentID{}, LUKSHeaders: map[reduce.Space]protocol.Packed{}}
	for _, l := range all {
		if l.plan.Action.Writes() && l.disk.Layers[l.depth].LUKS != "" {
			header, err := plan.ReadLUKSHeader(tracker, l.Layer)
			if err != nil {
				return nil, l.explain(err)
			}
			request.LUKSHeaders[l.space] = protocol.Pack(header)
		}
		if l.plan.Action == protocol.Compare {
			request.Bases = append(request.Bases, l.plan.Content)
		}
		if l.seed != "" {
			request.Seeds[l.space] = l.seed
			request.Bases = append(request.Bases, l.seed)
		}
	}
	return request, nil
}

// dropSeedsExcept has a tracked disk sent whole if the destination lacks its base.
func (all layers) dropSeedsExcept(common []storage.ContentID) {
	for _, l := range all {
		if l.tracked != nil && !slices.Contains(common, l.seed) {
			l.seed = ""
			l.firstPass = l.image.Data()
		}
	}
}

// origins names the base that memory and each disk started as, where the peer has it. A later
// guess is a better one.
func (all layers) origins(catalog *storage.Catalog, common []storage.ContentID) map[reduce.Space]int {
	origins := map[reduce.Space]int{}
	guess := func(space reduce.Space, id storage.ContentID) {
		if i := slices.Index(common, id); i >= 0 {
			origins[space] = i
		}
	}
	named, _ := catalog.Bases() // A base that cannot be read costs only bytes.
	for _, base := range named {
		if base.Memory != nil {
			guess(protocol.MemorySpace, base.Memory.ID)
		}
	}
	for i, l := range all {
		for _, base := range named {
			guess(l.space, base.Disk.ID)
		}
		guess(l.space, l.seed)
		if l.depth+1 < len(l.disk.Layers) {
			guess(l.space, all[i+1].plan.Content)
		}
	}
	return origins
}

// expectedData is about how much of the first pass will not be zeroes.
func (all layers) expectedData(fullCopy bool) (bytes int64) {
	for i, l := range all {
		isWhole := fullCopy || all[i-l.depth].plan.Backfill
		switch {
		case l.plan.Action == protocol.CopyFile:
			bytes += lengthOf(l.firstPass)
		case l.plan.Action == protocol.Mirror, l.disk.Method == protocol.Mirrored && isWhole:
			bytes += cmp.Or(l.Allocated, l.Size)
		}
	}
	return bytes
}

// checkMirrored guards against a libvirt that chooses other disks than we expect.
func (all layers) checkMirrored() error {
	for _, l := range all {
		if l.plan.Action == protocol.Mirror && !l.exported.Load() {
			return fmt.Errorf("disk %s (%s) would be left behind: libvirt never copied it", l.disk.Target, l.Path)
		}
	}
	return nil
}

func (all layers) fileSizes() map[reduce.Space]int64 {
	sizes := map[reduce.Space]int64{}
	for _, l := range all {
		if l.isWritableFile() {
			sizes[l.space] = l.image.Size()
		}
		if l.plan.Action != protocol.Mirror || l.Format != storage.Raw {
			continue
		}
		if stat, err := os.Stat(l.Path); err == nil {
			sizes[l.space] = stat.Size()
		}
	}
	return sizes
}

// leftBehind lists the writable disks of which the destination gets its own copy.
func (all layers) leftBehind() (paths []string) {
	for _, l := range all {
		if l.plan.Action == protocol.Mirror && l.Path != "" || l.isWritableFile() {
			paths = append(paths, l.Path)
		}
	}
	return paths
}
