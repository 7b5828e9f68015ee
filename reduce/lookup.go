package reduce

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"sync"

	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
)

// While an encoder makes lookups, all that is written waits in batches between its stages 1 and 2.
// A batch passes three stages, each on a goroutine of its own, so many are under way at once:
//
//  1. queryShortHashes  looks up the blocks that are new
//  2. queryMinHashes    takes that reply, and looks for blocks like those that are still new
//  3. passOn            takes that reply, and hands the batch's content on
type lookupClient struct {
	encoder                *Encoder
	batches                batchQueue
	shortHashes, minHashes queries
	// Neither is closed. Both have room for all batches.
	awaitingShortHashes, awaitingMinHashes chan *batch
	// historyAllowance is how many more of the blocks that are found may join the history. It belongs to stage 2.
	historyAllowance int
}

const (
	// Queries that find nothing may add these shares to the bytes on the wire.
	shortHashShare, minHashShare = 0.007, 0.002
	// Queries by min-hash start with this credit, as a warmed guest has few new blocks to earn it by.
	firstMinHashCredit = 16 << 10
	// What queries have saved pays for later ones, up to so many bytes.
	mostShortHashCredit, mostMinHashCredit = 16 << 20, 256 << 10
	// A query and its reply each take a packet's headers, and an acknowledgement.
	queryOverhead = 250
	// A patch must save more than its own header costs, and more than the compressor loses by not seeing those lines.
	leastPatched = 2 * lookup.LineSize
	// Blocks that are found join the history, to serve in dictionaries. That takes time, so beyond
	// these 512 MiB only one joins for each that is new.
	firstHistoryAllowance = 1 << 17
)

func newLookupClient(e *Encoder, wires Questions) *lookupClient {
	c := &lookupClient{
		encoder: e,
		batches: batchQueue{pool: e.cores.pool, posted: make(chan *batch, maxBatches)},
		shortHashes: queries{
			kind: lookup.ShortHashes, wire: wires.Tags, meter: &e.meter,
			share: shortHashShare, mostCredit: mostShortHashCredit,
		},
		minHashes: queries{
			kind: lookup.MinHashes, wire: wires.Outlines, meter: &e.meter,
			share: minHashShare, mostCredit: mostMinHashCredit, credit: firstMinHashCredit,
		},
		awaitingShortHashes: make(chan *batch, maxBatches),
		awaitingMinHashes:   make(chan *batch, maxBatches),
		historyAllowance:    firstHistoryAllowance,
	}
	c.batches.start(e.ctx)
	return c
}

func (c *lookupClient) stages() []func() error {
	ctx := c.encoder.ctx
	return []func() error{
		func() error { return eachBatch(ctx, c.batches.posted, c.queryShortHashes) },
		func() error { return eachBatch(ctx, c.awaitingShortHashes, c.queryMinHashes) },
		func() error { return eachBatch(ctx, c.awaitingMinHashes, c.passOn) },
	}
}

func eachBatch(ctx context.Context, batches <-chan *batch, stage func(*batch) error) error {
	for {
		select {
		case next := <-batches:
			if err := stage(next); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (c *lookupClient) queryShortHashes(batch *batch) error {
	var wanted []*examined
	var entries []byte
	for i := range batch.blocks {
		if b := &batch.blocks[i]; b.Op == format.OpLiteral && !c.encoder.history.Has(b.digest) {
			wanted = append(wanted, b)
			entries = binary.BigEndian.AppendUint32(entries, uint32(b.digest.Tag()))
		}
	}
	err := c.shortHashes.send(batch, wanted, entries)
	c.awaitingShortHashes <- batch
	return err
}

func (c *lookupClient) queryMinHashes(batch *batch) error {
	if err := c.shortHashes.awaitReply(batch, c.takeBlock); err != nil {
		return err
	}
	var wanted []*examined
	var entries []byte
	for _, b := range batch.queried {
		if b.Op != format.OpLiteral {
			continue
		}
		c.historyAllowance++
		if c.minHashes.wire == nil || !c.encoder.tuning.Load().takesPatches() {
			continue
		}
		wanted = append(wanted, b)
		for _, feature := range lookup.MinHashOf(b.data) {
			entries = binary.BigEndian.AppendUint32(entries, feature)
		}
	}
	err := c.minHashes.send(batch, wanted, entries)
	c.awaitingMinHashes <- batch
	return err
}

func (c *lookupClient) takeBlock(b *examined, m match) (saved int) {
	if !bytes.Equal(m.checks, lookup.DigestCheck(b.digest[:])) {
		return 0
	}
	b.referTo(m, format.OpFound)
	// The guest's own older blocks stay out of the history. They are by far the most, and queries by min-hash already
	// find the blocks that are like them.
	if m.sourceKind != InCache && c.historyAllowance > 0 {
		b.Op = format.OpFoundToHistory
		c.historyAllowance--
	}
	return BlockSize
}

// takeLines counts only half of what it saves, since a dictionary might have done as much.
func takeLines(b *examined, m match) (saved int) {
	same, content := lookup.CompareLines(b.data, m.checks)
	if content < leastPatched {
		return 0
	}
	b.referTo(m, format.OpPatched)
	b.sameLines = same
	return content / 2
}

func (b *examined) referTo(m match, op format.Op) {
	b.Op = op
	b.From = m.number
	b.sourceKind = m.sourceKind
}

func (c *lookupClient) passOn(batch *batch) error {
	if err := c.minHashes.awaitReply(batch, takeLines); err != nil {
		return err
	}
	e := c.encoder
	tuning := e.tuning.Load()
	e.inParallel(batch.blocks, tuning.Mode.Delta == Similar, func(b *examined) { e.learnTraitsIfNew(b, tuning) })
	if err := e.addAll(batch.blocks); err != nil {
		return err
	}
	c.batches.retireOldest()
	return nil
}

// queries are those of one kind. They are sent only while there is credit, so that those which find nothing cost next
// to nothing.
type queries struct {
	kind  lookup.Kind
	wire  io.ReadWriter
	meter *meter
	// Each new block earns share of what it will take on the wire.
	share, mostCredit float64
	// matches counts those so far. It belongs to awaitReply.
	matches int64

	mu     sync.Mutex
	credit float64 // in bytes on the wire
}

// A match is an entry of a reply.
type match struct {
	number     int64
	sourceKind Holder
	checks     []byte
}

// earn reports whether there is credit afterwards.
func (q *queries) earn(bytes float64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.credit = min(q.credit+bytes, q.mostCredit)
	return q.credit >= 0
}

func (q *queries) spend(bytes int) {
	q.earn(-float64(bytes + queryOverhead/2))
	q.meter.update(func(s *Stats) { s.Asked += int64(bytes) })
}

// send takes an entry for each block. If there is credit for the query, it notes those blocks in the batch.
func (q *queries) send(batch *batch, blocks []*examined, entries []byte) error {
	batch.queried = nil
	if len(blocks) == 0 || !q.earn(q.share*q.meter.onWire(len(blocks)*BlockSize)) {
		return nil
	}
	batch.queried = blocks
	q.spend(len(entries))
	return q.kind.WriteQuery(q.wire, entries)
}

// awaitReply returns at once if no query was sent. For each match, take returns the new bytes that it saves.
func (q *queries) awaitReply(batch *batch, take func(*examined, match) int) error {
	if len(batch.queried) == 0 {
		return nil
	}
	entries, size, err := q.kind.ReadReply(q.wire, len(batch.queried))
	if err != nil {
		return err
	}
	saved := 0
	for i, entry := range entries {
		if entry != nil {
			saved += take(batch.queried[i], match{number: q.matches, sourceKind: Holder(entry[0]), checks: entry[1:]})
			q.matches++
		}
	}
	q.spend(size)
	q.earn(q.meter.onWire(saved))
	return nil
}
