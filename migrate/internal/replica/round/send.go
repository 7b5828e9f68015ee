package round

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/reduce"
	"handoff/storage"
)

const (
	// A batch is compared, sent and verified together.
	batchSize = 16 << 20
	// A block goes as its changed lines if at least so many others are the same. Otherwise it goes whole, and
	// the reducer may find it elsewhere.
	leastSameLines = 4
)

// A peer is the other end of a round.
type peer struct {
	client  *protocol.Client
	encoder *pipeline.Sender
}

func (p peer) call(ctx context.Context, request protocol.ReplicaRequest) (protocol.Reply, error) {
	return p.client.Call(ctx, protocol.Request{Replica: &request})
}

func (p peer) ask(ctx context.Context, disk int, query sums.Query) ([]byte, error) {
	reply, err := p.call(ctx, protocol.ReplicaRequest{Sums: &protocol.SumsQuery{
		Disk: reduce.Space(disk), Level: int(query.Level), Salt: query.Salt, Extents: query.EncodeExtents(),
	}})
	return reply.Replica.Sums, err
}

func (p peer) sums(ctx context.Context, disk int, query sums.Query) ([]sums.Sum, error) {
	if len(query.Extents) == 0 {
		return nil, nil
	}
	reply, err := p.ask(ctx, disk, query)
	if err != nil {
		return nil, err
	}
	return query.ParseReply(reply)
}

// A batch is some pieces of one disk.
type batch struct {
	peer
	disk    int
	content spooledDisk
	extents []storage.Extent
	size    int64
}

func (p peer) batchesOf(spool *spool) (all []*batch) {
	for disk, pieces := range spool.pieces {
		var last *batch
		for _, piece := range pieces {
			if last == nil || last.size >= batchSize {
				last = &batch{peer: p, disk: disk, content: spooledDisk{spool.file, pieces}}
				all = append(all, last)
			}
			last.extents = append(last.extents, piece.Extent)
			last.size += piece.Length
		}
	}
	return all
}

// send returns once the replica has been read back, and has what the spool has. It reports the bytes of each batch.
func (p peer) send(ctx context.Context, spool *spool, sent func(int64)) error {
	batches := p.batchesOf(spool)
	for _, b := range batches {
		if err := b.sendDifferences(ctx); err != nil {
			return err
		}
		sent(b.size)
	}
	if err := p.encoder.Sync(); err != nil {
		return err
	}
	for _, b := range batches {
		if err := b.verify(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (b *batch) sendDifferences(ctx context.Context) error {
	blocks := sums.Query{Level: sums.Blocks, Salt: rand.Uint64(), Extents: b.extents}
	oldSums, err := b.sums(ctx, b.disk, blocks)
	if err != nil {
		return err
	}
	var edited []storage.Extent
	err = b.eachBlock(b.extents, func(block storage.Extent, data []byte) error {
		old, now := oldSums[0], blocks.SumOf(data)
		oldSums = oldSums[1:]
		switch {
		case now == old:
			return nil
		case old == "" || now == "" || storage.InBases(b.encoder.SharedBases(), reduce.Sum(data)):
			return b.write(block.Offset, data)
		}
		edited = append(edited, block)
		return nil
	})
	if err != nil {
		return err
	}
	return b.sendEdits(ctx, edited)
}

// sendEdits takes blocks that have an older self in the replica.
func (b *batch) sendEdits(ctx context.Context, edited []storage.Extent) error {
	lines := sums.Query{Level: sums.Lines, Salt: rand.Uint64(), Extents: edited}
	oldSums, err := b.sums(ctx, b.disk, lines)
	if err != nil {
		return err
	}
	return b.eachBlock(edited, func(block storage.Extent, data []byte) error {
		var changed []storage.Extent
		same := 0
		for line := range sums.Lines.Units(block) {
			old, now := oldSums[0], lines.SumOf(data[line.Offset-block.Offset:][:line.Length])
			oldSums = oldSums[1:]
			if now != old {
				changed = appendJoined(changed, line)
			} else if now != "" {
				same++
			}
		}
		if same < leastSameLines {
			return b.write(block.Offset, data)
		}
		for _, run := range changed {
			if err := b.write(run.Offset, data[run.Offset-block.Offset:][:run.Length]); err != nil {
				return err
			}
		}
		return nil
	})
}

func appendJoined(extents []storage.Extent, next storage.Extent) []storage.Extent {
	if n := len(extents); n > 0 && extents[n-1].End() == next.Offset {
		extents[n-1].Length += next.Length
		return extents
	}
	return append(extents, next)
}

func (b *batch) write(offset int64, data []byte) error {
	return b.encoder.Write(reduce.Space(b.disk), offset, data)
}

// eachBlock takes extents that each lie within one piece.
func (b *batch) eachBlock(extents []storage.Extent, visit func(storage.Extent, []byte) error) error {
	var buffer []byte
	for _, extent := range extents {
		buffer = slices.Grow(buffer[:0], int(extent.Length))[:extent.Length]
		if err := b.content.Read(extent.Offset, buffer); err != nil {
			return err
		}
		for block := range sums.Blocks.Units(extent) {
			if err := visit(block, buffer[block.Offset-extent.Offset:][:block.Length]); err != nil {
				return err
			}
		}
	}
	return nil
}

// verify sends the batch whole if a short sum has matched by chance.
func (b *batch) verify(ctx context.Context) error {
	if isSame, err := b.isSame(ctx); err != nil || isSame {
		return err
	}
	err := b.eachBlock(b.extents, func(block storage.Extent, data []byte) error { return b.write(block.Offset, data) })
	if err == nil {
		err = b.encoder.Sync()
	}
	if err != nil {
		return err
	}
	if isSame, err := b.isSame(ctx); err != nil || isSame {
		return err
	}
	return errors.New("the replica does not read as it was written; check the peer's storage")
}

func (b *batch) isSame(ctx context.Context) (bool, error) {
	query := sums.Query{Level: sums.All, Extents: b.extents}
	own, err := query.SumOfAll(ctx, b.content)
	if err != nil {
		return false, err
	}
	theirs, err := b.ask(ctx, b.disk, query)
	return bytes.Equal(own, theirs), err
}
