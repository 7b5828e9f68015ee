package sums

import (
	"context"
	"crypto/sha256"
	"iter"

	"handoff/migrate/nbd"
	"handoff/storage"
)

// A Reader reads a disk, or the parts of one that are asked about.
type Reader interface {
	Read(offset int64, data []byte) error
}

// A Disk also knows its holes.
type Disk interface {
	Reader
	// Data yields, in order, at least all within an extent that is not zeroes.
	Data(within storage.Extent) iter.Seq2[storage.Extent, error]
}

// An Export is a Disk over NBD, in the context nbd.Allocation.
type Export struct{ *nbd.Reader }

// Data implements Disk.
func (e Export) Data(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return ExtentsWith(e.Reader, within, func(flags uint32) bool { return flags&nbd.Zero == 0 })
}

// ExtentsWith yields the parts of an extent whose status is wanted.
func ExtentsWith(r *nbd.Reader, within storage.Extent, isWanted func(uint32) bool) iter.Seq2[storage.Extent, error] {
	return func(yield func(storage.Extent, error) bool) {
		for at := within.Offset; at < within.End(); {
			ranges, err := r.Status(at, within.End()-at)
			if err != nil {
				yield(storage.Extent{}, err)
				return
			}
			for _, next := range ranges {
				e := storage.Extent{Offset: at, Length: int64(next.Length)}
				at = e.End()
				if isWanted(next.Flags) && !yield(e, nil) {
					return
				}
			}
		}
	}
}

// A ChunkSet has chunks by their numbers.
type ChunkSet map[int64]bool

// Add adds each chunk that any of the extents touches.
func (s ChunkSet) Add(extents iter.Seq2[storage.Extent, error]) error {
	for e, err := range extents {
		if err != nil {
			return err
		}
		for chunk := range Chunks.Units(e) {
			s[chunk.Offset/ChunkSize] = true
		}
	}
	return nil
}

// Has reports whether the set has the chunk in which an extent begins.
func (s ChunkSet) Has(e storage.Extent) bool { return s[e.Offset/ChunkSize] }

// Answer returns the reply to a query.
func (q Query) Answer(ctx context.Context, disk Disk) ([]byte, error) {
	if q.Level == All {
		return q.SumOfAll(ctx, disk)
	}
	withData := ChunkSet{}
	if q.Level == Chunks {
		for _, e := range q.Extents {
			if err := withData.Add(disk.Data(e)); err != nil {
				return nil, err
			}
		}
	}
	var all []Sum
	buffer := make([]byte, ChunkSize)
	for chunk := range Chunks.Units(q.Extents...) {
		if q.Level == Chunks && !withData.Has(chunk) {
			all = append(all, "")
			continue
		}
		if err := read(ctx, disk, chunk, buffer); err != nil {
			return nil, err
		}
		for unit := range q.Level.Units(chunk) {
			all = append(all, q.SumOf(buffer[unit.Offset-chunk.Offset:][:unit.Length]))
		}
	}
	return encodeReply(all), nil
}

// SumOfAll returns the one sum of a query at the level All, which has no salt.
func (q Query) SumOfAll(ctx context.Context, disk Reader) ([]byte, error) {
	hash, buffer := sha256.New(), make([]byte, ChunkSize)
	for chunk := range Chunks.Units(q.Extents...) {
		if err := read(ctx, disk, chunk, buffer); err != nil {
			return nil, err
		}
		hash.Write(buffer[:chunk.Length])
	}
	return hash.Sum(nil), nil
}

func read(ctx context.Context, disk Reader, chunk storage.Extent, buffer []byte) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return disk.Read(chunk.Offset, buffer[:chunk.Length])
}
