package reduce

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"
)

// An answerer tells an encoder what a library has, and remembers what it has offered.
type answerer struct {
	library Library
	// These are the offers of whole blocks, and of blocks to patch.
	blocks, likes offerLog
}

// Far fewer offers than this lie between an answer and the segment that takes it up.
const rememberedOffers = 1 << 16

type offerLog struct {
	mu   sync.Mutex
	ring []Holding
	next int64
}

func (l *offerLog) add(h Holding) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.ring) < rememberedOffers {
		l.ring = append(l.ring, h)
	}
	l.ring[l.next%rememberedOffers] = h
	l.next++
}

// at has no shelf for an offer that was never made, or is forgotten.
func (l *offerLog) at(number int64) Holding {
	l.mu.Lock()
	defer l.mu.Unlock()
	if number >= l.next || number < l.next-rememberedOffers {
		return Holding{}
	}
	return l.ring[number%rememberedOffers]
}

// serveQuestions may outlast Decode, until the wire is closed. It then leaves the library alone.
func (d *decoder) serveQuestions(wire io.ReadWriter, kind questionKind, answer func(context.Context, []byte) [][]byte) {
	for {
		question, err := kind.readQuestion(wire)
		if errors.Is(err, errMalformed) {
			d.stopFor(err)
		}
		if err != nil || !d.beginWork() {
			return // If the wire has broken, the reader of segments says so.
		}
		entries := answer(d.ctx, question)
		d.working.Done()
		if writeAnswer(wire, entries) != nil {
			return
		}
	}
}

func (a *answerer) answerTags(ctx context.Context, question []byte) [][]byte {
	var tags []Tag
	for entry := range slices.Chunk(question, aboutTags.askSize) {
		tags = append(tags, Tag(binary.BigEndian.Uint32(entry)))
	}
	entries := make([][]byte, len(tags))
	for i, h := range a.library.Find(ctx, tags) {
		if h.Shelf != nil {
			a.blocks.add(h)
			entries[i] = append([]byte{byte(h.Holder)}, tagCheck(h.Digest)...)
		}
	}
	return entries
}

func (a *answerer) answerOutlines(_ context.Context, question []byte) (entries [][]byte) {
	block, digest := make([]byte, BlockSize), make([]Digest, 1)
	for entry := range slices.Chunk(question, aboutOutlines.askSize) {
		h := a.library.FindLike(Outline{binary.BigEndian.Uint32(entry), binary.BigEndian.Uint32(entry[4:])})
		if h.Shelf == nil || h.Shelf.Read(h.Block, block, digest) != nil {
			entries = append(entries, nil)
			continue
		}
		h.Digest = digest[0]
		a.likes.add(h)
		entries = append(entries, appendLineChecks([]byte{byte(h.Holder)}, block))
	}
	return entries
}

// read fills a piece with the blocks that were offered. It clears the digest of each that is not there.
func (a *answerer) read(p piece) {
	log := &a.blocks
	if p.op == opPatched {
		log = &a.likes
	}
	offered := make([]Holding, p.blocks())
	for i := range offered {
		offered[i] = log.at(p.from + int64(i))
	}
	for first := 0; first < len(offered); {
		h, end := offered[first], first+1
		for end < len(offered) && offered[end].Shelf == h.Shelf && offered[end].Block == h.Block+int64(end-first) {
			end++
		}
		if h.Shelf != nil {
			for _, i := range h.Shelf.Read(h.Block, p.data[first*BlockSize:end*BlockSize], p.digests[first:end]) {
				p.digests[first+i] = Digest{}
			}
		}
		first = end
	}
	for i, h := range offered {
		if p.digests[i] != h.Digest {
			p.digests[i] = Digest{}
		}
	}
}
