package precopy

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"

	"handoff/migrate/internal/qemustream"
	"handoff/migrate/qemu"
	"handoff/reduce"
)

const (
	ramID, bitmapID = 2, 3
	guestPages      = 64
	deviceState     = "\x04\x00\x00\x00\x09\x05timer\x00\x00\x00\x00\x00\x00\x00\x01state\x7e\x00\x00\x00\x09"
	// This data has its own section's footer in it.
	bitmapSection = "\x02\x00\x00\x00\x03bits\x7e\x00\x00\x00\x03\x02\xff\xff\xff\xffmore\x7e\x00\x00\x00\x03"
)

type compressor interface {
	io.Writer
	Flush() error
}

// A fakeQEMU writes a migration as QEMU would, and knows what the guest's memory then holds.
type fakeQEMU struct {
	random      *rand.Rand
	marksSyncs  bool
	compression uint32

	main        bytes.Buffer
	channels    []*bytes.Buffer
	compressors []compressor
	compressed  bytes.Buffer
	hasSwitched bool
	memory      [guestPages * pageSize]byte
}

func (q *fakeQEMU) word(word uint64) { q.main.Write(binary.BigEndian.AppendUint64(nil, word)) }

func (q *fakeQEMU) begin(channels int, postCopy bool) {
	q.main.WriteString("QEVM\x00\x00\x00\x03\x07\x00\x00\x00\x02pc")
	if postCopy {
		q.main.Write(append(commandOf(commandAdvise, 16), make([]byte, 16)...))
	}
	for range channels {
		greeting := channelMagic + string(make([]byte, greetingSize-MagicSize))
		q.channels = append(q.channels, bytes.NewBufferString(greeting))
		var c compressor = zlib.NewWriter(&q.compressed)
		if q.compression == packetZstd {
			c, _ = zstd.NewWriter(&q.compressed, zstd.WithEncoderConcurrency(1))
		}
		q.compressors = append(q.compressors, c)
	}
	q.main.WriteString("\x01\x00\x00\x00\x02\x03ram\x00\x00\x00\x00\x00\x00\x00\x04")
	q.word(guestPages*pageSize | qemustream.FlagMemorySize)
	q.main.WriteString("\x06pc.ram")
	q.word(guestPages * pageSize)
	if postCopy {
		q.word(2 << 20)
	}
	q.endSection()
	q.main.WriteString("\x01\x00\x00\x00\x03\x04bits\x00\x00\x00\x00\x00\x00\x00\x01\x7e\x00\x00\x00\x03")
}

func (q *fakeQEMU) endSection() {
	if !q.hasSwitched {
		for i := range q.channels {
			q.packet(i, packetSync, nil, nil)
		}
	}
	if q.marksSyncs && !q.hasSwitched {
		q.word(qemustream.FlagMultifdFlush)
	}
	q.word(qemustream.FlagEndOfSection)
	q.main.Write(qemustream.Footer(ramID))
}

func (q *fakeQEMU) page(number int) []byte { return q.memory[number*pageSize:][:pageSize] }

func (q *fakeQEMU) packet(channel int, flags uint32, data, zero []int) {
	p := packet{DataPages: uint32(len(data)), ZeroPages: uint32(len(zero))}
	copy(p.Block[:], "pc.ram")
	var payload []byte
	for i, number := range slices.Concat(data, zero) {
		p.Offsets[i] = uint64(number * pageSize)
	}
	for _, number := range data {
		payload = append(payload, q.page(number)...)
	}
	if q.compression != 0 && len(data) > 0 {
		_, _ = q.compressors[channel].Write(payload)
		_ = q.compressors[channel].Flush()
		payload = q.compressed.Next(q.compressed.Len())
	}
	p.PayloadSize = uint32(len(payload))
	start := packetStart{[MagicSize]byte([]byte(channelMagic)), channelVersion, flags | q.compression}
	_ = binary.Write(q.channels[channel], binary.BigEndian, start)
	_ = binary.Write(q.channels[channel], binary.BigEndian, &p)
	q.channels[channel].Write(payload)
}

// pass changes some pages, and sends each by any way.
func (q *fakeQEMU) pass(kind byte) {
	q.main.Write([]byte{kind, 0, 0, 0, ramID})
	for batch := range slices.Chunk(q.random.Perm(guestPages)[:guestPages/2], 1+q.random.IntN(12)) {
		data, zero := batch[len(batch)/4:], batch[:len(batch)/4]
		for _, number := range data {
			at := q.random.IntN(pageSize - qemustream.WordSize)
			binary.BigEndian.PutUint64(q.page(number)[at:], q.random.Uint64())
		}
		for _, number := range zero {
			clear(q.page(number))
		}
		if way := q.random.IntN(1 + len(q.channels)); way > 0 && !q.hasSwitched {
			q.packet(way-1, 0, data, zero)
			continue
		}
		for _, number := range batch {
			if reduce.IsZero(q.page(number)) {
				q.word(uint64(number*pageSize) | qemustream.FlagZero)
				q.main.WriteString("\x06pc.ram\x00")
			} else {
				q.word(uint64(number*pageSize) | qemustream.FlagPage)
				q.main.WriteString("\x06pc.ram" + string(q.page(number)))
			}
		}
	}
	q.endSection()
}

func (q *fakeQEMU) switchOver() {
	q.main.Write(append(commandOf(commandDiscard, 3), 1, 2, 3))
	ping := append(commandOf(commandPing, pingSize), 0, 0, 0, 0x42)
	devices := slices.Concat(commandOf(commandListen, 0), []byte(deviceState), ping, commandOf(commandRun, 0))
	q.main.Write(binary.BigEndian.AppendUint32(commandOf(commandPackage, 4), uint32(len(devices))))
	q.main.Write(devices)
	q.hasSwitched = true
}

func (q *fakeQEMU) migrate(channels int, postCopy bool) {
	q.begin(channels, postCopy)
	for range 3 {
		q.pass(qemustream.SectionPart)
		q.main.WriteString(bitmapSection)
	}
	if postCopy {
		q.switchOver()
		q.pass(qemustream.SectionPart)
	}
	q.pass(qemustream.SectionEnd)
	if postCopy {
		q.main.WriteByte(qemustream.EOF)
	} else {
		q.main.WriteString(deviceState + "\x00\x06\x00\x00\x00\x08{\"a\": 1}")
	}
}

func (q *fakeQEMU) connections() Migration {
	m := Migration{Main: iotest.HalfReader(bytes.NewReader(q.main.Bytes())), PostCopy: q.hasSwitched}
	m.Switched = func([]byte) {}
	for _, channel := range q.channels {
		m.Channels = append(m.Channels, bytes.NewReader(channel.Bytes()))
	}
	return m
}

// A loader takes a plain stream, as the destination's QEMU would.
type loader struct {
	reduce.Sink
	memory   [guestPages * pageSize]byte
	opaque   []byte
	hasEnded bool
}

func (l *loader) End() { l.hasEnded = true }

func (l *loader) Write(_ reduce.Space, offset int64, data []byte) error {
	copy(l.memory[offset:], data)
	return nil
}

func (l *loader) Zero(_ reduce.Space, offset, length int64) error {
	clear(l.memory[offset:][:length])
	return nil
}

// Opaque also gets the first page, which names its block.
func (l *loader) Opaque(_ reduce.Space, data []byte) error {
	const named = qemustream.WordSize + len("\x06pc.ram")
	before := l.opaque[max(0, len(l.opaque)-named):]
	if len(data) == pageSize && bytes.HasSuffix(before, []byte("pc.ram")) {
		copy(l.memory[binary.BigEndian.Uint64(before)&^(pageSize-1):], data)
	}
	l.opaque = append(l.opaque, data...)
	return nil
}

func TestFlatStreamLoadsTheSameGuest(t *testing.T) {
	for seed := range uint64(48) {
		q := &fakeQEMU{random: rand.New(rand.NewPCG(seed, 0)), marksSyncs: seed%2 == 0}
		q.compression = []uint32{0, packetZlib, packetZstd}[seed%3]
		postCopy := seed/6%2 == 0
		q.migrate(int(seed/12), postCopy)
		m := q.connections()
		var answers string
		m.Switched = func(pongs []byte) { answers = string(pongs) }
		var plain bytes.Buffer
		if err := Flatten(&plain, m); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		l := &loader{}
		if got := bytes.Count(plain.Bytes(), []byte(bitmapSection)); got != 3 {
			t.Errorf("seed %d: %d sections of bitmaps came whole", seed, got)
		}
		// The parser would take the false footer for the real one.
		withoutBitmaps := bytes.ReplaceAll(plain.Bytes(), []byte(bitmapSection), nil)
		understood, err := qemu.Parse(bytes.NewReader(withoutBitmaps), 0, l)
		switch {
		case err != nil || l.memory != q.memory:
			t.Errorf("seed %d: the guest's memory differs: %v", seed, err)
		case !understood || !l.hasEnded || !bytes.Contains(l.opaque, []byte(deviceState+"\x00\x06")):
			t.Errorf("seed %d: the stream does not end with the devices", seed)
		case postCopy != (answers == "\x00\x02\x00\x04\x00\x00\x00\x42"):
			t.Errorf("seed %d: QEMU was answered %q", seed, answers)
		}
	}
}

func TestStreamThatIsCutShortNeverLooksWhole(t *testing.T) {
	q := &fakeQEMU{random: rand.New(rand.NewPCG(1, 0))}
	q.migrate(2, true)
	for cut := range 30 {
		m := q.connections()
		if cut%2 == 0 {
			m.Main = io.LimitReader(m.Main, q.random.Int64N(int64(q.main.Len())))
		} else {
			m.Channels[1] = io.LimitReader(m.Channels[1], q.random.Int64N(int64(q.channels[1].Len())))
		}
		var plain bytes.Buffer
		err := Flatten(&plain, m)
		if !errors.Is(err, ErrCutShort) || bytes.Contains(plain.Bytes(), []byte(deviceState)) {
			t.Errorf("cut %d: %v", cut, err)
		}
	}
}

func TestUnknownPacketFailsTheStream(t *testing.T) {
	for flags, want := range map[uint32]string{packetDeviceState: "VFIO", 4 << 1: "compression method 4"} {
		q := &fakeQEMU{random: rand.New(rand.NewPCG(1, 0))}
		q.begin(1, false)
		q.packet(0, flags, []int{1}, nil)
		q.pass(qemustream.SectionEnd)
		if err := Flatten(io.Discard, q.connections()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
