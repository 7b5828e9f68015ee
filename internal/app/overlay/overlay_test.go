package overlay

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"handoff/reduce"
	"handoff/storage"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func text(seed, size int) (data []byte) {
	for i := 0; len(data) < size; i++ {
		data = fmt.Appendf(data, "%x ", reduce.Sum(fmt.Append(nil, seed, i)))
	}
	return data[:size]
}

// A sample's bytes never change, as testdata holds an overlay of it.
type sample struct {
	dir          string
	base         storage.Base
	disk, memory []byte
}

func newSample(t testing.TB) *sample {
	system := text(1, 64<<10)
	s := &sample{dir: t.TempDir()}
	s.disk = slices.Concat(system[:32<<10], make([]byte, 8<<20), system[100:9000], text(2, 777))
	s.memory = slices.Concat([]byte("LibvirtQemudSave\x02\x00\x00\x00\x04"), make([]byte, 71), []byte("<d/>"),
		[]byte("QEVM\x00\x00\x00\x03\x01\x00\x00\x00\x02\x03ram\x00\x00\x00\x00\x00\x00\x00\x04"),
		binary.BigEndian.AppendUint64(nil, 0x1028), system[4096:8192], binary.BigEndian.AppendUint64(nil, 0x10),
		[]byte("\x03\x00\x00\x00\x02"), binary.BigEndian.AppendUint64(nil, 0x10), []byte("devices"))
	for name, content := range map[string][]byte{"base": system, "disk": s.disk, "save": s.memory} {
		must(t, os.WriteFile(s.path(name), content, 0o600))
	}
	var err error
	files := storage.BaseSource{Disk: storage.Layer{Path: s.path("base"), Format: storage.Raw}}
	s.base, err = storage.NewCatalog(t.TempDir()).AddBase(t.Context(), "b", files)
	must(t, err)
	return s
}

func (s *sample) path(name string) string { return filepath.Join(s.dir, name) }

func (s *sample) create(t testing.TB) []byte {
	must(t, Create(t.Context(), s.path("overlay"), s.base, Files{s.path("disk"), s.path("save")}, DefaultMode()))
	content, err := os.ReadFile(s.path("overlay"))
	must(t, err)
	return content
}

func TestFilesComeBackByteForByte(t *testing.T) {
	s := newSample(t)
	if size := len(s.create(t)); size > 2000 {
		t.Errorf("the overlay has %d bytes", size)
	}
	strongest := reduce.Mode{Delta: reduce.Similar, Codec: reduce.TPAQ, Level: 2}
	must(t, Create(t.Context(), s.path("tpaq"), s.base, Files{s.path("disk"), s.path("save")}, strongest))
	paths := []string{s.path("overlay"), s.path("tpaq"), "testdata/format-1.overlay", "testdata/format-2.overlay"}
	for _, path := range paths {
		dir := t.TempDir()
		out := Files{filepath.Join(dir, "disk"), filepath.Join(dir, "save")}
		must(t, Apply(t.Context(), path, []storage.Indexed{s.base.Disk}, out))
		for name, want := range map[string][]byte{out.Disk: s.disk, out.Memory: s.memory} {
			var stat syscall.Stat_t
			must(t, syscall.Stat(name, &stat))
			if got, _ := os.ReadFile(name); !bytes.Equal(got, want) || stat.Blocks*512 > 1<<20 {
				t.Errorf("%s came back from %s with %d bytes, in %d sectors", name, path, len(got), stat.Blocks)
			}
		}
	}
}

func TestTheDefaultIsTPAQOnlyWithoutLibLZMA(t *testing.T) {
	mode, err := reduce.ParseMode(DefaultMode().String())
	if err != nil || mode.Delta != reduce.Similar || (mode.Codec == reduce.LZMA) != reduce.HasLibLZMA() {
		t.Errorf("the default is %s: %v", DefaultMode(), err)
	}
}

func TestFailuresLeaveNothing(t *testing.T) {
	s := newSample(t)
	good, bases := s.create(t), []storage.Indexed{s.base.Disk}
	refused := func(overlay []byte, contents []storage.Indexed, words string) {
		t.Helper()
		dir := t.TempDir()
		must(t, os.WriteFile(s.path("tried"), overlay, 0o600))
		out := Files{filepath.Join(dir, "disk"), filepath.Join(dir, "save")}
		err := Apply(t.Context(), s.path("tried"), contents, out)
		if left, _ := os.ReadDir(dir); err == nil || !strings.Contains(err.Error(), words) || len(left) > 0 {
			t.Fatalf("got %v and %d files, want %q", err, len(left), words)
		}
	}
	for at := 0; at < len(good); at += 13 {
		flipped := slices.Clone(good)
		flipped[at] ^= 4
		refused(flipped, bases, "overlay")
		refused(good[:at], bases, "overlay")
	}
	refused(good, nil, `needs the disk of base "b"`)
	err := Apply(t.Context(), s.path("overlay"), bases, Files{Disk: s.path("save")})
	if err == nil || !strings.Contains(err.Error(), "exists") {
		t.Errorf("over a file that exists: %v", err)
	}
	err = Create(t.Context(), s.path("other"), s.base, Files{s.path("disk"), s.path("disk")}, DefaultMode())
	if err == nil || !strings.Contains(err.Error(), "not a save image") {
		t.Errorf("with a disk for memory: %v", err)
	}
	must(t, os.WriteFile(s.path("base"), text(3, 64<<10), 0o600))
	refused(good, bases, "has changed since it was added")
}

func FuzzRead(f *testing.F) {
	f.Add(newSample(f).create(f))
	f.Fuzz(func(t *testing.T, file []byte) {
		info, segments, err := read(bytes.NewReader(file), int64(len(file)))
		if err != nil {
			return
		}
		if rest, err := io.ReadAll(segments); err != nil || len(rest) >= len(file) || info.DiskSize < 0 {
			t.Errorf("it took %+v, with %d bytes of segments: %v", info, len(rest), err)
		}
	})
}
