package qemu

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	"handoff/migrate/internal/qemustream"
	"handoff/reduce"
)

const (
	saveMagic       = "LibvirtQemudSave"
	unfinishedMagic = "LibvirtQemudPart"
	maxSaveXML      = 64 << 20
)

var errCutShort = errors.New("the save image is cut short or damaged")

// saveHeader opens what `virsh save` writes. The domain's XML follows it, and
// then a migration stream.
type saveHeader struct {
	Magic      [16]byte
	Version    uint32
	XMLSize    uint32
	WasRunning uint32
	Format     uint32
	_          [15]uint32
}

const (
	formatRaw = iota
	formatGzip
	formatBzip2
	formatXZ
	_ // lzop
	formatZstd
)

// ParseSave gives sink the migration stream in a file from `virsh save` or
// `virsh dump`.
func ParseSave(path string, sink reduce.Sink) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := parseSave(file, sink); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

func parseSave(file io.Reader, sink reduce.Sink) error {
	in := bufio.NewReader(file)
	format, err := readPreamble(in, io.Discard)
	if err != nil {
		return err
	}
	stream, err := decompress(format, in)
	if err != nil {
		return err
	}
	defer stream.Close()
	understood, err := Parse(stream, 0, sink)
	if err == nil && !understood {
		err = errCutShort
	}
	return err
}

// CopySave gives sink every byte of a save image, so that a Builder can write the same
// file again. One that is compressed stays so, and has no pages.
func CopySave(file io.Reader, space reduce.Space, sink reduce.Sink) error {
	in := bufio.NewReader(file)
	var preamble bytes.Buffer
	format, err := readPreamble(in, &preamble)
	if err == nil {
		err = sink.Opaque(space, preamble.Bytes())
	}
	if err != nil {
		return err
	}
	understood, err := Parse(in, space, sink)
	if err == nil && !understood && format == formatRaw {
		err = errCutShort
	}
	return err
}

// readPreamble copies all that comes before the stream, and returns the stream's format.
func readPreamble(in *bufio.Reader, to io.Writer) (format uint32, err error) {
	start, _ := in.Peek(len(saveMagic)) // A file that is too short is refused below.
	switch {
	case bytes.HasPrefix(start, []byte(qemustream.Magic)):
		return formatRaw, nil
	case string(start) == unfinishedMagic:
		return 0, errors.New("the save image was never finished; run `virsh save` again")
	case string(start) != saveMagic:
		return 0, fmt.Errorf("it is %s, not a save image; make one with `virsh save`", describe(start))
	}
	var header saveHeader
	err = binary.Read(io.TeeReader(in, to), binary.NativeEndian, &header)
	if err != nil || header.XMLSize > maxSaveXML {
		return 0, errors.New("the save image's header is damaged")
	}
	if _, err := io.CopyN(to, in, int64(header.XMLSize)); err != nil {
		return 0, errCutShort
	}
	return header.Format, nil
}

func decompress(format uint32, in io.Reader) (io.ReadCloser, error) {
	switch format {
	case formatRaw:
		return io.NopCloser(in), nil
	case formatGzip:
		return gzip.NewReader(in)
	case formatBzip2:
		return bzip2.NewReader(in, nil)
	case formatXZ:
		stream, err := xz.NewReader(in)
		return io.NopCloser(stream), err
	case formatZstd:
		stream, err := zstd.NewReader(in, zstd.WithDecoderMaxWindow(128<<20))
		if err != nil {
			return nil, err
		}
		return stream.IOReadCloser(), nil
	}
	return nil, errors.New("the save image is in lzop or sparse format; " +
		"set save_image_format in qemu.conf to raw, gzip, bzip2, xz or zstd")
}

func describe(start []byte) string {
	for prefix, kind := range map[string]string{
		"QFI\xfb": "a qcow2 disk", "\x7fELF": "an ELF file", "<": "an XML file",
		"\x1f\x8b": "a gzip file", "\xfd7zXZ": "an xz file", "\x28\xb5\x2f\xfd": "a zstd file",
	} {
		if bytes.HasPrefix(start, []byte(prefix)) {
			return kind
		}
	}
	if len(start) == 0 {
		return "empty"
	}
	return "data of another kind"
}
