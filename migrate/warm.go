package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// Why a guest cannot be read now.
var (
	ErrNotRunning = errors.New("it does not run on this host")
	ErrMigrating  = errors.New("it is being migrated or saved")
)

// A liveGuest is read while it runs. What comes out is no consistent state, and can only
// ever be a hint.
type liveGuest struct {
	qemu       process
	memorySize int64
	ram        []storage.Extent
	tracked    bool
	ask        stockRequest
	proofs     []func()
	// files are those that a handoff would send.
	files []storage.Layer
}

func (c Courier) findGuest(ctx context.Context, domain string) (g *liveGuest, err error) {
	var definition *virt.Definition
	err = withDomain(ctx, domain, func(conn *virt.Conn, d *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return fmt.Errorf("domain %q: %w; `virsh list` shows those that do", domain, ErrNotRunning)
		}
		if job, _ := d.Job(); job.Active {
			return fmt.Errorf("domain %q: %w", domain, ErrMigrating)
		}
		if definition, err = d.Definition(); err != nil {
			return err
		}
		return conn.Locate(definition)
	})
	if err != nil {
		return nil, err
	}
	g = &liveGuest{memorySize: definition.Memory, tracked: c.Tracker.Tracks(definition.UUID), ask: stockRequest{UUID: definition.UUID, Name: definition.Name}}
	if g.qemu, err = findQEMU(definition.Name); err != nil {
		return nil, err
	}
	g.ram = g.qemu.findRAM(definition.Memory)
	for _, disk := range definition.Disks {
		if disk.Path != "" {
			g.ask.Disks = append(g.ask.Disks, c.offerFiles(ctx, g, disk))
		}
	}
	return g, nil
}

func (c Courier) offerFiles(ctx context.Context, g *liveGuest, disk virt.Disk) (files []stockFile) {
	for depth, source := range append([]virt.Source{disk.Source}, disk.Backing...) {
		file := stockFile{Layer: storage.Layer{Path: source.Path, Format: storage.Format(source.Format)}, Writable: depth == 0 && !disk.ReadOnly}
		proof, withdraw, err := c.Tracker.OfferProof(file.Path)
		if err != nil {
			break // as for a backing file on a server
		}
		if file.Proof, g.proofs = proof, append(g.proofs, withdraw); depth == 1 {
			if own, err := c.Catalog.Identify(ctx, file.Layer); err == nil {
				g.ask.Bases = append(g.ask.Bases, own.ID)
			}
		}
		files = append(files, file)
	}
	return files
}

func (g *liveGuest) withdrawProofs() {
	for _, withdraw := range g.proofs {
		withdraw()
	}
	g.proofs = nil
}

// visitGuest calls use once the peer has said which of the guest's files it lacks.
func (c Courier) visitGuest(ctx context.Context, domain string, use func(context.Context, *errand, *liveGuest) error) error {
	g, err := c.findGuest(ctx, domain)
	if err != nil {
		return err
	}
	defer g.withdrawProofs()
	return c.run(ctx, &g.ask, g.withdrawProofs, func(ctx context.Context, e *errand) error {
		for i, file := range slices.Concat(g.ask.Disks...) {
			if i < len(e.answer.Fates) && e.answer.Fates[i].Way == wayFile {
				g.files = append(g.files, file.Layer)
			}
		}
		return use(ctx, e, g)
	})
}

type writeFunc func(space reduce.Space, offset int64, data []byte) error

// read passes on the disks and then the memory, in the order of a handoff.
func (g *liveGuest) read(write writeFunc) error {
	for i, file := range g.files {
		if err := g.readFile(file, layerSpace(i), write); err != nil {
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
	var grid storage.Grid
	if !g.tracked {
		grid = storage.ReadGrid(image)
	}
	return image.Scan(image.Data(), func(offset int64, data []byte) error {
		for piece := range grid.Cut(storage.Extent{Offset: offset, Length: int64(len(data))}) {
			if err := write(space, piece.Offset, data[piece.Offset-offset:][:piece.Length]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (g *liveGuest) readMemory(write writeFunc) error {
	pagemap, err := g.qemu.openPagemap()
	if err != nil {
		return err
	}
	defer pagemap.Close()
	buffer := make([]byte, aheadChunk)
	for block, region := range g.ram {
		for offset, end := int64(0), region.Length/reduce.BlockSize*reduce.BlockSize; offset < end; offset += aheadChunk {
			if pages := buffer[:min(aheadChunk, end-offset)]; g.qemu.readResident(pagemap, region.Offset+offset, pages) {
				if err := write(memorySpace, qemu.Address(block, offset), pages); err != nil {
					return err
				}
			}
		}
	}
	if !g.qemu.lives() {
		return fmt.Errorf("domain %q: %w", g.ask.Name, ErrNotRunning)
	}
	return nil
}

const memoryNotFound = "the guest's memory is left out: it has 64 MiB or less, or cannot be told from QEMU's own"

// Warm brings the peer's cache of a running guest up to date, without pausing the guest.
func (c Courier) Warm(ctx context.Context, domain string) (receipt Receipt, err error) {
	err = c.visitGuest(ctx, domain, func(ctx context.Context, e *errand, g *liveGuest) (err error) {
		receipt, err = e.deliver(ctx, func(sink reduce.Sink) error { return g.read(sink.Write) })
		if len(g.ram) == 0 && receipt.Warning == "" {
			receipt.Warning = memoryNotFound
		}
		return err
	})
	return receipt, err
}
