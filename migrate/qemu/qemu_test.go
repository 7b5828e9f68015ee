package qemu

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"io"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/gzip"
	"pgregory.net/rapid"

	"handoff/migrate/internal/qemustream"
	"handoff/reduce"
)

// rebuilder treats zeroes as the reducer does, and notes the pages it sees.
type rebuilder struct {
	*Builder
	pages []int64
	ended bool
}

func (r *rebuilder) End() { r.ended = true }

func (r *rebuilder) Write(_ reduce.Space, address int64, data []byte) error {
	if reduce.IsZero(data) {
		return r.Zero(0, address, pageSize)
	}
	r.pages = append(r.pages, address)
	return r.Builder.Write(address, data)
}

func (r *rebuilder) Zero(_ reduce.Space, address, length int64) error {
	for at := address; at < address+length; at += pageSize {
		r.pages = append(r.pages, at)
	}
	return r.Builder.Zero(address, length)
}

func (r *rebuilder) Opaque(_ reduce.Space, data []byte) error   { return r.Builder.Opaque(data) }
func (r *rebuilder) Barrier(reduce.Space, reduce.Barrier) error { return nil }

type stream struct {
	bytes.Buffer
	pages []int64
	block int64
}

func (s *stream) number(size int, value uint64) {
	s.Write(binary.BigEndian.AppendUint64(nil, value)[8-size:])
}

func (s *stream) name(name string) { s.WriteString(string(rune(len(name))) + name) }

func (s *stream) section(kind byte, id uint64, name string, body func()) {
	s.WriteByte(kind)
	s.number(4, id)
	if name != "" {
		s.name(name)
		s.number(8, 4)
	}
	body()
	s.WriteByte(qemustream.SectionFooter)
	s.number(4, id)
}

var blockNames = []string{"pc.ram", "pc.bios"}

// A draw picks a number below its limit.
type draw func(limit int) int

func (s *stream) records(pick draw) {
	for range pick(12) {
		flag := []uint64{
			qemustream.FlagPage, qemustream.FlagPage, qemustream.FlagZero,
			qemustream.FlagXBZRLE, qemustream.FlagCompressed,
		}[pick(5)]
		offset, named, fill := uint64(pick(4))*pageSize, pick(4) == 0, byte(pick(3))
		if named {
			s.block = int64(pick(2))
			s.number(8, offset|flag)
			s.name(blockNames[s.block])
		} else {
			s.number(8, offset|flag|qemustream.FlagContinue)
		}
		size := map[uint64]int{
			qemustream.FlagPage: pageSize, qemustream.FlagZero: 1,
			qemustream.FlagXBZRLE: 30, qemustream.FlagCompressed: 50,
		}[flag]
		switch flag {
		case qemustream.FlagXBZRLE:
			s.number(3, 1<<16|uint64(size))
		case qemustream.FlagCompressed:
			s.number(4, uint64(size))
		}
		s.Write(bytes.Repeat([]byte{fill}, size))
		if !named && (flag == qemustream.FlagPage && fill != 0 || flag == qemustream.FlagZero && fill == 0) {
			s.pages = append(s.pages, s.block<<offsetBits|int64(offset))
		}
	}
	s.number(8, qemustream.FlagEndOfSection)
}

func generate(pick draw) *stream {
	s := &stream{}
	s.WriteString(qemustream.Magic + "\x07\x00\x00\x00\x02pc\x05")
	s.name("configuration/uuid")
	s.WriteString("\x00\x00\x00\x01sixteen byte id!" + "\x08\x00\x02\x00\x04ping")
	device := func() { s.WriteString("state ~\x00 of a device") }
	s.section(qemustream.SectionFull, 9, "early", device)
	s.section(qemustream.SectionStart, 2, "ram", func() {
		s.number(8, 2000*pageSize|qemustream.FlagMemorySize)
		for _, name := range blockNames {
			s.name(name)
			s.number(8, 1000*pageSize)
		}
		s.number(8, qemustream.FlagEndOfSection)
	})
	for range pick(4) {
		s.section(qemustream.SectionPart, 2, "", func() { s.records(pick) })
		s.section(qemustream.SectionPart, 3, "", device)
	}
	s.section(qemustream.SectionEnd, 2, "", func() { s.records(pick) })
	s.section(qemustream.SectionFull, 4, "timer", device)
	s.WriteString("\x00\x06\x00\x00\x00\x13" + `{"page_size": 4096}`)
	return s
}

func sample() []byte {
	n := 0
	return generate(func(limit int) int { n += 7; return n % limit }).Bytes()
}

type failer interface{ Fatalf(string, ...any) }

func mustRoundTrip(t failer, input []byte) (pages []int64, understood bool) {
	var output bytes.Buffer
	sink := &rebuilder{Builder: NewBuilder(&output)}
	understood, err := Parse(iotest.HalfReader(bytes.NewReader(input)), 0, sink)
	if err != nil || sink.Flush() != nil || !bytes.Equal(output.Bytes(), input) {
		t.Fatalf("%d bytes came back as %d others: %v", len(input), output.Len(), err)
	}
	return sink.pages, understood
}

func TestStreamsComeBackByteForByte(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		pick := func(limit int) int { return rapid.IntRange(0, limit-1).Draw(t, "n") }
		s := generate(pick)
		pages, understood := mustRoundTrip(t, s.Bytes())
		if !understood || len(pages) != len(s.pages) {
			t.Fatalf("found %d of %d pages; understood: %t", len(pages), len(s.pages), understood)
		}
		for i := range pages {
			if pages[i] != s.pages[i] {
				t.Fatalf("page %d is at %#x, not %#x", i, pages[i], s.pages[i])
			}
		}
		damaged := s.Bytes()
		damaged[pick(len(damaged))] ^= 1 << pick(8)
		mustRoundTrip(t, damaged)
		mustRoundTrip(t, damaged[:pick(len(damaged))])
	})
}

func TestEndIsSeenOnlyWithTheLastByte(t *testing.T) {
	whole := sample()
	for missing := range 60 {
		var passed bytes.Buffer
		sink := &rebuilder{Builder: NewBuilder(&passed)}
		// QEMU keeps the stream open, and a further read would wait.
		sent := iotest.OneByteReader(bytes.NewReader(whole[:len(whole)-missing]))
		open := io.MultiReader(sent, iotest.ErrReader(os.ErrDeadlineExceeded))
		if _, err := Parse(open, 0, sink); !errors.Is(err, os.ErrDeadlineExceeded) || sink.ended != (missing == 0) {
			t.Errorf("with %d bytes missing, ended is %t: %v", missing, sink.ended, err)
		}
		if sink.Flush() != nil || passed.Len() != len(whole)-missing {
			t.Errorf("%d bytes were held back, for which the destination would wait for ever",
				len(whole)-missing-passed.Len())
		}
	}
}

func saveImage(format uint32, content []byte) []byte {
	header := saveHeader{Magic: [16]byte([]byte(saveMagic)), Version: 2, XMLSize: 4, Format: format}
	image, _ := binary.Append(nil, binary.NativeEndian, &header)
	return append(append(image, "<d/>"...), content...)
}

func TestSaveImages(t *testing.T) {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	if _, err := w.Write(sample()); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		file    []byte
		problem string
	}{
		{saveImage(formatRaw, sample()), ""},
		{saveImage(formatGzip, zipped.Bytes()), ""},
		{saveImage(formatRaw, sample()[:200]), "cut short"},
		{saveImage(4, nil), "lzop"},
		{[]byte("QFI\xfb\x00\x00\x00\x03"), "a qcow2 disk, not a save image"},
		{nil, "empty"},
	} {
		var output bytes.Buffer
		sink := &rebuilder{Builder: NewBuilder(&output)}
		err := parseSave(bytes.NewReader(c.file), sink)
		if c.problem == "" && (err != nil || sink.Flush() != nil || !bytes.Equal(output.Bytes(), sample())) {
			t.Errorf("a good image gave %d bytes, %v", output.Len(), err)
		}
		if c.problem != "" && (err == nil || !strings.Contains(err.Error(), c.problem)) {
			t.Errorf("got %v, want %q", err, c.problem)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample())
	f.Add(saveImage(formatRaw, sample()))
	f.Fuzz(func(t *testing.T, input []byte) {
		mustRoundTrip(t, input)
		_ = parseSave(bytes.NewReader(input), &rebuilder{Builder: NewBuilder(&bytes.Buffer{})})
	})
}

func TestChecksumTellsStreamsApart(t *testing.T) {
	page := bytes.Repeat([]byte{7}, pageSize)
	var want Checksum
	word := []byte{0, 0, 0, 0, 0, 0, 0x10, qemustream.FlagPage | qemustream.FlagContinue}
	_, _ = want.Write(append(word, page...)) // It cannot fail.
	for address, same := range map[int64]bool{pageSize: true, 2 * pageSize: false} {
		b := NewBuilder(io.Discard)
		if err := errors.Join(b.Write(address, page), b.Flush(), b.Check(want)); (err == nil) != same {
			t.Errorf("a page at %#x: %v", address, err)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	const pages = 8192
	var input bytes.Buffer
	input.WriteString(qemustream.Magic + "\x01\x00\x00\x00\x02\x03ram\x00\x00\x00\x00\x00\x00\x00\x04")
	builder := NewBuilder(&input)
	if err := errors.Join(builder.Write(0, bytes.Repeat([]byte{1}, pages*pageSize)), builder.Flush()); err != nil {
		b.Fatal(err)
	}
	b.SetBytes(pages * pageSize)
	b.ReportAllocs()
	for b.Loop() {
		summed := io.TeeReader(bytes.NewReader(input.Bytes()), &Checksum{})
		if _, err := Parse(summed, 0, reduce.Discard); err != nil {
			b.Fatal(err)
		}
	}
}
