package reduce

import (
	"encoding/binary"
	"errors"
	"fmt"
)

var errUnknownSegment = errors.New("the decoder named a segment that is not in flight")

// A repairRequest asks for some of the blocks that a segment took from bases.
// The answer is a frame of just those blocks.
type repairRequest struct {
	Segment uint64
	Wanted  [maxContent / BlockSize / 8]uint8 // a bit for each such block, in order
}

func (r *repairRequest) want(i int)       { r.Wanted[i/8] |= 1 << (i % 8) }
func (r *repairRequest) wants(i int) bool { return r.Wanted[i/8]&(1<<(i%8)) != 0 }

func (e *Encoder) serveRepairs() error {
	for {
		var request repairRequest
		if err := binary.Read(e.wire.Repairs, binary.BigEndian, &request); err != nil {
			return err
		}
		based, err := e.basedBlocks(request.Segment)
		if err != nil {
			return err
		}
		var blocks []byte
		for i := range len(based) / BlockSize {
			if request.wants(i) {
				blocks = append(blocks, based[i*BlockSize:][:BlockSize]...)
			}
		}
		f, err := e.pack(Mode{Codec: Zstd, Level: 2}, blocks)
		if err != nil {
			return err
		}
		n, err := f.writeTo(e.wire.Repairs)
		if err != nil {
			return err
		}
		e.meter.update(func(s *Stats) {
			s.Repaired += int64(len(blocks))
			s.Sent += int64(n)
		})
	}
}

func (e *Encoder) basedBlocks(number uint64) ([]byte, error) {
	e.sentMu.Lock()
	defer e.sentMu.Unlock()
	if number-e.oldest >= uint64(len(e.sent)) {
		return nil, errUnknownSegment
	}
	return e.sent[number-e.oldest].based, nil
}

// A basedBlock is where one block from a base, and its digest, lie in a segment
// that is being decoded.
type basedBlock struct {
	content, witness int
	damaged          bool
}

// repair fetches the damaged blocks. If the digest is still wrong then a base
// vouched for a wrong block, and it fetches all the others.
func (d *decoder) repair(intact func() bool) error {
	for _, damaged := range []bool{true, false} {
		if intact() {
			return nil
		}
		request := repairRequest{Segment: d.number}
		var wanted []basedBlock
		for i, block := range d.based {
			if block.damaged == damaged {
				request.want(i)
				wanted = append(wanted, block)
			}
		}
		if err := d.fetch(&request, wanted); err != nil {
			return fmt.Errorf("repair segment %d: %w", d.number, err)
		}
	}
	if !intact() {
		return fmt.Errorf("segment %d does not match its digest", d.number)
	}
	return nil
}

func (d *decoder) fetch(request *repairRequest, wanted []basedBlock) error {
	if len(wanted) == 0 {
		return nil
	}
	if err := binary.Write(d.wire.Repairs, binary.BigEndian, request); err != nil {
		return err
	}
	f, err := readFrame(d.wire.Repairs)
	if err != nil {
		return err
	}
	blocks, err := f.unpack()
	if err != nil {
		return err
	}
	if len(blocks) != len(wanted)*BlockSize {
		return errMalformed
	}
	for i, at := range wanted {
		block := blocks[i*BlockSize:][:BlockSize]
		digest := Sum(block)
		copy(d.content[at.content:], block)
		copy(d.witness[at.witness:], digest[:])
	}
	return nil
}
