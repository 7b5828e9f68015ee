package hosttest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/nbd"
	"handoff/migrate/rpc"
)

// A fakeQEMU keeps the stream of memory that it is sent, and writes mirrors to raw files. A child process that does
// nothing gives it a process ID.
type fakeQEMU struct {
	lifetime context.Context
	// end returns once the process has gone.
	end     func()
	serving *sync.WaitGroup

	mu     sync.Mutex
	memory []byte
}

func startQEMU(domain string, serving *sync.WaitGroup) (*fakeQEMU, error) {
	process := exec.Command("cat") // It ends with its input, and so with the test at the latest.
	input, err := process.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := process.Start(); err != nil {
		return nil, err
	}
	lifetime, cancel := context.WithCancel(context.Background())
	q := &fakeQEMU{lifetime: lifetime, serving: serving}
	q.end = func() {
		input.Close()
		_ = process.Wait() // How it ended does not matter.
		cancel()
	}
	status := fmt.Appendf(nil, "<domstatus pid='%d'/>", process.Process.Pid)
	return q, os.WriteFile(filepath.Join(qemuproc.StatusDir, domain+".xml"), status, 0o600)
}

// Write takes a piece of the stream of memory.
func (q *fakeQEMU) Write(data []byte) (int, error) {
	if q.lifetime.Err() != nil {
		return 0, errors.New("QEMU has closed the stream")
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.memory = append(q.memory, data...)
	return len(data), nil
}

func (q *fakeQEMU) stream() []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.memory)
}

// listen opens the ports of a native migration, and returns the reply to Prepare.
func (q *fakeQEMU) listen(m *rpc.Migration) (prepared rpc.Prepared, err error) {
	definition, err := domxml.ParseDefinition(m.Get(rpc.DomainXML))
	if err != nil {
		return prepared, err
	}
	exports := map[string]nbd.Export{}
	for _, disk := range definition.Disks {
		if slices.Contains(m.All(rpc.MigrateDisks), disk.Target) {
			exports["drive-"+disk.Target] = rawFile(disk.Path)
		}
	}
	// A connection's failure shows at its other end.
	memoryPort, memoryErr := q.serve(func(conn net.Conn) { _, _ = io.Copy(q, conn) })
	nbdPort, nbdErr := q.serve(func(conn net.Conn) {
		_ = nbd.Serve(conn, func(name string) nbd.Export { return exports[name] })
	})
	prepared.URI = fmt.Sprintf("tcp://127.0.0.1:%d", memoryPort)
	prepared.Cookie = fmt.Appendf(nil, "<qemu-migration><nbd port='%d'/></qemu-migration>", nbdPort)
	return prepared, errors.Join(memoryErr, nbdErr)
}

// serve takes connections on loopback until QEMU ends.
func (q *fakeQEMU) serve(handle func(net.Conn)) (port int, err error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, err
	}
	context.AfterFunc(q.lifetime, func() { _ = listener.Close() })
	q.serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(q.lifetime, func() { conn.Close() })
			q.serving.Go(func() {
				defer conn.Close()
				handle(conn)
			})
		}
	})
	return listener.Addr().(*net.TCPAddr).Port, nil
}

// A rawFile is the export of the image at a path.
type rawFile string

func (f rawFile) Size() int64 {
	stat, err := os.Stat(string(f))
	if err != nil {
		return 0
	}
	return stat.Size()
}

func (f rawFile) Write(offset int64, data []byte) error {
	file, err := os.OpenFile(string(f), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.WriteAt(data, offset)
	return err
}

func (f rawFile) Zero(offset, length int64) error { return f.Write(offset, make([]byte, length)) }
