package progress

import (
	"context"
	"errors"
	"iter"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// A FirstPass is what a transfer sends once: its disks, and then any memory. Each goes in the order of its offsets.
type FirstPass struct {
	// These say about how much is not zeroes.
	DiskBytes, MemoryBytes int64

	Disks []Disk
	// Memory is nil if none is sent.
	Memory *qemuproc.Memory
}

func (p FirstPass) bytes() int64 { return p.DiskBytes + p.MemoryBytes }

// A Disk is an image that is written to one space.
type Disk struct {
	Space reduce.Space
	Layer storage.Layer
	// Extents returns the part that is sent.
	Extents func(*storage.Image) iter.Seq[storage.Extent]
}

// Pieces are large, since after each read the scanner waits for a core behind the compressors.
const pieceSize = 2 << 20

var errMemoryNotFound = errors.New("the guest's memory cannot be read")

// A scanner reads one piece of a first pass in so many.
type scanner struct {
	oneIn int64
	// visit must not keep the data.
	visit func(start position, data []byte)

	// passed counts the bytes that have been read or left out.
	passed int64
	buffer [pieceSize]byte
}

// pieces yields the parts of an extent that are to be read, each with a buffer of its size.
func (s *scanner) pieces(ctx context.Context, extent storage.Extent) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for at := extent.Offset; at < extent.End() && ctx.Err() == nil; at += pieceSize {
			length := min(pieceSize, extent.End()-at)
			isRead := s.passed/pieceSize%s.oneIn == 0
			s.passed += length
			if isRead && !yield(at, s.buffer[:length]) {
				return
			}
		}
	}
}

func (s *scanner) scanDisk(ctx context.Context, disk Disk) error {
	image, err := storage.OpenImage(disk.Layer)
	if err != nil {
		return err
	}
	defer image.Close()
	for extent := range disk.Extents(image) {
		for offset, data := range s.pieces(ctx, extent) {
			if err := image.Read(offset, data); err != nil {
				return err
			}
			s.visit(position{disk.Space, offset}, data)
		}
		if ctx.Err() != nil {
			break
		}
	}
	return ctx.Err()
}

func (s *scanner) scanMemory(ctx context.Context, memory qemuproc.Memory) error {
	if len(memory.Blocks) == 0 {
		return errMemoryNotFound
	}
	reader, err := memory.Open()
	if err != nil {
		return err
	}
	defer reader.Close()
	for block, size := range memory.BlockSizes() {
		for offset, pages := range s.pieces(ctx, storage.Extent{Length: size}) {
			if reader.Read(block, offset, pages) {
				s.visit(position{protocol.MemorySpace, qemu.Address(block, offset)}, pages)
			}
		}
	}
	return ctx.Err()
}
