package reduce

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"sync"
)

// While an encoder asks, all that is written waits in parcels between its stages 1 and 2.
// A parcel passes three stages, each on a goroutine of its own, so many are under way at once:
//
//  1. askTags      asks for the blocks that are new
//  2. askOutlines  takes that answer, and asks for blocks like those that are still new
//  3. unpack       takes that answer, and hands the parcel's content on
type asker struct {
	encoder        *Encoder
	parcels        parcelQueue
	tags, outlines inquiry
	// Neither is closed. Both have room for all parcels.
	awaitingTags, awaitingOutlines chan *parcel
	// mayBorrow is how many more of the library's blocks may join the history. It belongs to stage 2.
	mayBorrow int
}

const (
	// Questions that find nothing may add these shares to the bytes on the wire.
	tagsShare, outlinesShare = 0.007, 0.002
	// Outlines get this much in advance, as a warmed guest has few new blocks to earn it by.
	outlinesAdvance = 16 << 10
	// What questions have saved pays for later ones, up to so many bytes.
	mostTagsCredit, mostOutlinesCredit = 16 << 20, 256 << 10
	// A question and its answer each take a packet's headers, and an acknowledgement.
	questionOverhead = 250
	// A patch must spare more than its own head, and what it takes from the compressor's view.
	leastPatched = 2 * lineSize
	// Blocks that are found join the history, to serve in dictionaries. That takes time, so beyond
	// these 512 MiB only one joins for each that is new.
	borrowedAtFirst = 1 << 17
)

func newAsker(e *Encoder, questions Questions) *asker {
	a := &asker{
		encoder: e, mayBorrow: borrowedAtFirst,
		awaitingTags: make(chan *parcel, maxParcels), awaitingOutlines: make(chan *parcel, maxParcels),
	}
	a.tags = inquiry{questionKind: aboutTags, wire: questions.Tags, meter: &e.meter, share: tagsShare, mostCredit: mostTagsCredit}
	a.outlines = inquiry{
		questionKind: aboutOutlines, wire: questions.Outlines, meter: &e.meter,
		share: outlinesShare, mostCredit: mostOutlinesCredit, credit: outlinesAdvance,
	}
	a.parcels.start(e.ctx, &e.cores.encoders)
	return a
}

func (a *asker) stages() []func() error {
	ctx := a.encoder.ctx
	return []func() error{
		func() error { return eachParcel(ctx, a.parcels.posted, a.askTags) },
		func() error { return eachParcel(ctx, a.awaitingTags, a.askOutlines) },
		func() error { return eachParcel(ctx, a.awaitingOutlines, a.unpack) },
	}
}

func eachParcel(ctx context.Context, parcels <-chan *parcel, stage func(*parcel) error) error {
	for {
		select {
		case p := <-parcels:
			if err := stage(p); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (a *asker) askTags(p *parcel) error {
	var wanted []*examined
	var tags []byte
	for i := range p.blocks {
		if b := &p.blocks[i]; b.op == opLiteral && !a.encoder.history.has(b.digest) {
			wanted = append(wanted, b)
			tags = binary.BigEndian.AppendUint32(tags, uint32(b.digest.Tag()))
		}
	}
	err := a.tags.ask(p, wanted, tags)
	a.awaitingTags <- p
	return err
}

func (a *asker) askOutlines(p *parcel) error {
	if err := a.tags.hear(p, a.takeBlock); err != nil {
		return err
	}
	var wanted []*examined
	var outlines []byte
	for _, b := range p.asked {
		if b.op != opLiteral {
			continue
		}
		a.mayBorrow++
		if a.outlines.wire == nil || !a.encoder.tuning.Load().takesPatches() {
			continue
		}
		wanted = append(wanted, b)
		for _, feature := range OutlineOf(b.data) {
			outlines = binary.BigEndian.AppendUint32(outlines, feature)
		}
	}
	err := a.outlines.ask(p, wanted, outlines)
	a.awaitingOutlines <- p
	return err
}

func (a *asker) takeBlock(b *examined, offer offer) (spared int) {
	if !bytes.Equal(offer.checks, tagCheck(b.digest)) {
		return 0
	}
	b.op, b.from, b.holder = opHeld, offer.number, offer.holder
	// The guest's own older blocks are the most by far, and outlines find their like.
	if offer.holder != InCache && a.mayBorrow > 0 {
		b.op = opBorrowed
		a.mayBorrow--
	}
	return BlockSize
}

// takeLines counts only half of what it spares, since a dictionary might have done as much.
func takeLines(b *examined, offer offer) (spared int) {
	same, content := compareLines(b.data, offer.checks)
	if content < leastPatched {
		return 0
	}
	b.op, b.from, b.holder, b.sameLines = opPatched, offer.number, offer.holder, same
	return content / 2
}

func (a *asker) unpack(p *parcel) error {
	if err := a.outlines.hear(p, takeLines); err != nil {
		return err
	}
	e, tuning := a.encoder, a.encoder.tuning.Load()
	e.inParallel(p.blocks, tuning.Mode.Delta == Similar, func(b *examined) { e.sketch(b, tuning) })
	if err := e.addAll(p.blocks); err != nil {
		return err
	}
	a.parcels.retireOldest()
	return nil
}

// An inquiry is the questions of one kind. It asks only while it has credit, so that questions
// which find nothing cost next to nothing.
type inquiry struct {
	questionKind
	wire  io.ReadWriter
	meter *meter
	// Each new block earns share of what it will take on the wire.
	share, mostCredit float64
	// offers counts the answering entries so far. It belongs to hear.
	offers int64

	mu     sync.Mutex
	credit float64 // in bytes on the wire
}

// An offer is an entry of an answer.
type offer struct {
	number int64
	holder Holder
	checks []byte
}

// earn reports whether there is credit afterwards.
func (q *inquiry) earn(bytes float64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.credit = min(q.credit+bytes, q.mostCredit)
	return q.credit >= 0
}

func (q *inquiry) spend(bytes int) {
	q.earn(-float64(bytes + questionOverhead/2))
	q.meter.update(func(s *Stats) { s.Asked += int64(bytes) })
}

// ask takes an entry for each block, and notes in the parcel whether it has asked.
func (q *inquiry) ask(p *parcel, blocks []*examined, entries []byte) error {
	p.asked = nil
	if len(blocks) == 0 || !q.earn(q.share*q.meter.onWire(len(blocks)*BlockSize)) {
		return nil
	}
	p.asked = blocks
	q.spend(len(entries))
	return q.writeQuestion(q.wire, entries)
}

// hear waits for the answer, if the parcel has asked. For each offer, take returns the new bytes that it spares.
func (q *inquiry) hear(p *parcel, take func(*examined, offer) int) error {
	if len(p.asked) == 0 {
		return nil
	}
	entries, size, err := q.readAnswer(q.wire, len(p.asked))
	if err != nil {
		return err
	}
	spared := 0
	for i, entry := range entries {
		if entry != nil {
			spared += take(p.asked[i], offer{number: q.offers, holder: Holder(entry[0]), checks: entry[1:]})
			q.offers++
		}
	}
	q.spend(size)
	q.earn(q.meter.onWire(spared))
	return nil
}
