package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

type memoryExport []byte

func (m memoryExport) Size() int64 { return int64(len(m)) }

func (m memoryExport) Write(offset int64, data []byte) error {
	copy(m[offset:][:len(data)], data)
	return nil
}

func (m memoryExport) Zero(offset, length int64) error {
	clear(m[offset:][:length])
	return nil
}

func (m memoryExport) open(name string) Export {
	if name != "disk" {
		return nil
	}
	return m
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve answers one client on a unix socket.
func serve(t *testing.T, export memoryExport) (path string, result <-chan error) {
	path = filepath.Join(t.TempDir(), "nbd")
	listener, err := net.Listen("unix", path)
	must(t, err)
	done := make(chan error, 1)
	go func() {
		defer listener.Close()
		conn, err := listener.Accept()
		if err == nil {
			err = errors.Join(Serve(conn, export.open), conn.Close())
		}
		done <- err
	}()
	return path, done
}

func TestQEMUWritesToTheServer(t *testing.T) {
	want := make([]byte, 12<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want[1<<20 : 10<<20])
	source := filepath.Join(t.TempDir(), "source")
	must(t, os.WriteFile(source, want, 0o600))
	got := memoryExport(bytes.Repeat([]byte{1}, len(want)))
	path, result := serve(t, got)
	if out, err := exec.Command("qemu-img", "convert", "-n", "-f", "raw", source, "--target-image-opts",
		"driver=nbd,server.type=unix,export=disk,server.path="+path).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	must(t, <-result)
	if !bytes.Equal(got, want) {
		t.Error("the export differs from what QEMU wrote")
	}
}

func dial(t *testing.T, export memoryExport, name string) (*Client, error) {
	path, _ := serve(t, export)
	conn, err := net.Dial("unix", path)
	must(t, err)
	return NewClient(conn, name)
}

func TestClientKeepsOverlappingWritesInOrder(t *testing.T) {
	got, want := make(memoryExport, 64<<10), make(memoryExport, 64<<10)
	client, err := dial(t, got, "disk")
	must(t, err)
	defer client.Disconnect()
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 2000 {
		offset, data := random.Int64N(100)*SectorSize, bytes.Repeat([]byte{byte(i)}, (1+random.IntN(20))*SectorSize)
		for _, disk := range []Export{client, want} {
			if i%5 == 0 {
				must(t, disk.Zero(offset, int64(len(data))))
			} else {
				must(t, disk.Write(offset, data))
			}
		}
	}
	must(t, client.Flush())
	if !bytes.Equal(got, want) {
		t.Error("the export differs")
	}
	if client.Zero(client.Size(), SectorSize) == nil && client.Flush() == nil {
		t.Error("a write past the end passed")
	}
}

func TestUnknownExportIsRefused(t *testing.T) {
	if _, err := dial(t, nil, "other"); err == nil {
		t.Error("it opened")
	}
}

func FuzzServe(f *testing.F) {
	f.Add(slices.Concat(
		encode(uint32(1)),
		encode(option{magicOption, optionGo, 10}), []byte("\x00\x00\x00\x04disk\x00\x00"),
		encode(request{magicRequest, 0, commandWrite, 1, 0, 4}), []byte("data"),
	))
	f.Fuzz(func(t *testing.T, input []byte) {
		guarded := make(memoryExport, 2*SectorSize)
		_ = Serve(struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(input), io.Discard}, guarded[:SectorSize].open)
		if slices.Max(guarded[SectorSize:]) != 0 {
			t.Error("wrote past the end of the export")
		}
	})
}

func FuzzClient(f *testing.F) {
	answer, _ := answerOption(optionGo, []byte("\x00\x00\x00\x04disk"), make(memoryExport, SectorSize).open)
	hello := encode(greeting{magicServer, magicOption, fixedNewstyle})
	f.Add(slices.Concat(hello, answer, encode(reply{magicReply, 28, 1})))
	f.Fuzz(func(t *testing.T, input []byte) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		go func() {
			_, _ = far.Write(input)
			far.Close()
		}()
		if client, err := NewClient(near, "disk"); err == nil {
			defer client.Disconnect()
			if client.Flush() == nil && !bytes.Contains(input, encode(reply{magicReply, 0, 1})) {
				t.Error("a flush that was never answered succeeded")
			}
		}
	})
}

func TestLargeWriteIsTakenInPieces(t *testing.T) {
	const size = 2*maxWrite + SectorSize
	got := make(memoryExport, size+SectorSize)
	path, result := serve(t, got)
	image := "driver=nbd,server.type=unix,export=disk,server.path=" + path
	write := fmt.Sprint("write -P 7 512 ", size)
	if out, err := exec.Command("qemu-io", "--image-opts", image, "-c", write).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	must(t, <-result)
	if !bytes.Equal(got, append(make([]byte, SectorSize), bytes.Repeat([]byte{7}, size)...)) {
		t.Error("the export differs from what QEMU wrote")
	}
}
