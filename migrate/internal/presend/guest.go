package presend

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// Why a guest cannot be read now.
var (
	ErrNotRunning = errors.New("it does not run on this host")
	ErrMigrating  = errors.New("it is being migrated or saved")
)

// A liveGuest is read while it runs. What comes out is no consistent state, so it only fills a cache, and never says
// what the guest contains.
type liveGuest struct {
	definition *domxml.Definition
	qemu       qemuproc.Process
	memory     qemuproc.Memory
	isTracked  bool
	// isStopped means that it has no QEMU and no memory. It can only be estimated.
	isStopped bool
	// files are those that a handoff would send, unless it takesAllFiles.
	files         []storage.Layer
	takesAllFiles bool
	// leftOut says of each disk that is not read why that is.
	leftOut []string
	// changes has, by path, the parts that a refresh reads of a file. A file that is not in it is read whole.
	changes map[string]iter.Seq[storage.Extent]
}

// A libvirtFailure is met while asking libvirt for a guest.
type libvirtFailure struct{ error }

func (f libvirtFailure) Unwrap() error { return f.error }

// findGuest fails for a guest that is shut off, unless orStopped.
func findGuest(ctx context.Context, host *local.Host, name string, orStopped bool) (*liveGuest, error) {
	g := &liveGuest{}
	err := virt.WithNamedDomain(ctx, name, func(conn *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		g.isStopped = state == virt.Off
		if g.isStopped && (domain == nil || !orStopped) {
			return fmt.Errorf("domain %q: %w; `virsh list` shows those that do", name, ErrNotRunning)
		}
		if job, _ := domain.Job(); job.Active {
			return fmt.Errorf("domain %q: %w", name, ErrMigrating)
		}
		g.definition, err = domain.Definition()
		if err != nil {
			return err
		}
		return conn.Locate(g.definition)
	})
	if err != nil {
		return nil, libvirtFailure{err}
	}
	if err := awaitIdle(ctx, host, g.definition.UUID); err != nil {
		return nil, fmt.Errorf("domain %q: %w", name, err)
	}
	if g.isStopped {
		g.isTracked = true // Its files go as they are, like those of a tracked guest.
		return g, nil
	}
	g.qemu, err = qemuproc.Find(g.definition.Name)
	if err != nil {
		return nil, err
	}
	g.memory = g.qemu.FindMemory(g.definition.Memory)
	g.isTracked = host.Tracker.Tracks(g.definition.UUID)
	return g, nil
}

// awaitIdle fails for a guest that is leaving or arriving. It allows for a move that is just ending.
func awaitIdle(ctx context.Context, host *local.Host, uuid string) error {
	const pause = 50 * time.Millisecond
	err := host.CheckIdle(uuid)
	end := time.Now().Add(ownership.LockTimeout)
	for local.IsElsewhere(err) && ctx.Err() == nil && time.Now().Before(end) {
		time.Sleep(pause)
		err = host.CheckIdle(uuid)
	}
	switch {
	case errors.Is(err, ownership.ErrLocked):
		return ErrMigrating
	case local.IsElsewhere(err):
		return fmt.Errorf("%w: %w", ErrMigrating, err)
	}
	return err
}

type writeFunc func(space reduce.Space, offset int64, data []byte) error

// read passes on the disks and then the memory, in the order of a handoff.
func (g *liveGuest) read(write writeFunc) error {
	for i, file := range g.files {
		if err := g.readFile(file, protocol.LayerSpace(i), write); err != nil {
			return err
		}
	}
	return g.readMemory(write)
}

// readFile takes a qcow2 file as it is, since its tables change under a reader.
func (g *liveGuest) readFile(file storage.Layer, space reduce.Space, write writeFunc) error {
	image, err := storage.OpenImage(storage.Layer{Path: file.Path, Format: storage.Raw})
	if err != nil {
		return err
	}
	defer image.Close()
	// A mirror's blocks follow the partitions, and a tracked file's do not.
	var grid storage.Grid
	if !g.isTracked {
		grid = storage.ReadGrid(image)
	}
	return image.Scan(g.extentsOf(file, image), func(offset int64, data []byte) error {
		for piece := range grid.Cut(storage.Extent{Offset: offset, Length: int64(len(data))}) {
			if err := write(space, piece.Offset, data[piece.Offset-offset:][:piece.Length]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (g *liveGuest) extentsOf(file storage.Layer, image *storage.Image) iter.Seq[storage.Extent] {
	if changes, isPartial := g.changes[file.Path]; isPartial {
		return changes
	}
	return image.Data()
}

func (g *liveGuest) readMemory(write writeFunc) error {
	if len(g.memory.Blocks) == 0 {
		return g.checkRunning()
	}
	reader, err := g.memory.Open()
	if err != nil {
		return err
	}
	defer reader.Close()
	buffer := make([]byte, qemuproc.ChunkSize)
	for block, size := range g.memory.BlockSizes() {
		for offset := int64(0); offset < size; offset += qemuproc.ChunkSize {
			pages := buffer[:min(qemuproc.ChunkSize, size-offset)]
			if !reader.Read(block, offset, pages) {
				continue
			}
			if err := write(protocol.MemorySpace, qemu.Address(block, offset), pages); err != nil {
				return err
			}
		}
	}
	return g.checkRunning()
}

func (g *liveGuest) checkRunning() error {
	if !g.isStopped && !g.qemu.Lives() {
		return fmt.Errorf("domain %q: %w", g.definition.Name, ErrNotRunning)
	}
	return nil
}

// size is about how much read has to get through.
func (g *liveGuest) size() int64 {
	var size int64
	for _, block := range g.memory.Blocks {
		size += block.Length
	}
	for _, file := range g.files {
		size += storage.DataIn(file.Path)
	}
	return size
}

// firstPass describes what read passes on.
func (g *liveGuest) firstPass() (pass progress.FirstPass) {
	for i, file := range g.files {
		pass.Disks = append(pass.Disks, progress.Disk{
			Space: protocol.LayerSpace(i), Layer: storage.Layer{Path: file.Path, Format: storage.Raw},
			Extents: func(image *storage.Image) iter.Seq[storage.Extent] { return g.extentsOf(file, image) },
		})
		if changes, isPartial := g.changes[file.Path]; isPartial {
			pass.DiskBytes += storage.LengthOf(changes)
		} else {
			pass.DiskBytes += storage.DataIn(file.Path)
		}
	}
	if len(g.memory.Blocks) > 0 {
		pass.MemoryBytes = g.memory.Resident()
		pass.Memory = &g.memory
	}
	return pass
}
