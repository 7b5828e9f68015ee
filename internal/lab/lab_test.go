package lab_test

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"handoff/internal/lab"
	"handoff/internal/lab/pattern"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, options lab.Options) *lab.Lab {
	t.Helper()
	l, err := lab.Start(options)
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(l.A.Logs(), l.B.Logs())
		}
		process := strings.TrimSuffix(l.A.Path(""), "/root")
		must(t, l.Close())
		for _, path := range []string{l.Dir, process} {
			if _, err := os.Stat(path); err == nil {
				t.Errorf("%s was left behind", path)
			}
		}
	})
	return l
}

// The link may be slower than set on a busy machine, but never faster.
func TestLinkDelaysLimitsAndCounts(t *testing.T) {
	const size, rate, rtt = 1 << 20, 20 * lab.Mbit, 80 * time.Millisecond
	l := start(t, lab.Options{Shape: lab.Shape{Rate: rate, RTT: rtt}})
	var listener net.Listener
	must(t, l.B.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp4", l.B.Address+":9000")
		return err
	}))
	defer listener.Close()
	began := time.Now()
	must(t, l.A.InNetwork(func() error {
		conn, err := net.Dial("tcp4", listener.Addr().String())
		if err == nil {
			go func() {
				defer conn.Close()
				_, _ = conn.Write(make([]byte, size)) // the reader counts
			}()
		}
		return err
	}))
	if took := time.Since(began); took < rtt {
		t.Errorf("connected in %s, under one round trip", took)
	}
	conn, err := listener.Accept()
	must(t, err)
	defer conn.Close()
	n, err := io.Copy(io.Discard, conn)
	must(t, err)
	if least := size * 8 * time.Second / rate; n != size || time.Since(began) < least {
		t.Errorf("%d bytes in %s, want %d in at least %s", n, time.Since(began), size, least)
	}
	counted, err := l.Link.Bytes()
	must(t, err)
	if counted < size {
		t.Errorf("the interface counted %d of %d bytes", counted, size)
	}
}

func TestGuestFindsDamage(t *testing.T) {
	const disk, size = lab.Images + "/g.img", 32 << 20
	l := start(t, lab.Options{})
	must(t, l.A.WriteSystemImage(disk, size, 4<<20))
	g, err := l.NewGuest(lab.Spec{
		Name: "g", MemoryMiB: 128, Disks: []lab.Disk{{Path: disk}},
		Workload: &lab.Workload{MemoryMiB: 4, DiskMiB: 4, FixedMiB: 4, HotKiB: 256, MemoryRate: 100, DiskRate: 10},
	})
	must(t, err)
	defer g.Close()
	_, err = l.A.Virsh("create", g.XML)
	must(t, err)
	must(t, g.Verify(l.A))

	_, err = l.A.Virsh("suspend", "g")
	must(t, err)
	image, err := os.OpenFile(l.A.Path(disk), os.O_WRONLY, 0)
	must(t, err)
	defer image.Close()
	for _, offset := range []int64{1 << 20, size - 100} {
		_, err = image.WriteAt([]byte("damage"), offset)
		must(t, err)
	}
	damageMemory(t, l.A, "g", 128<<20)
	_, err = l.A.Virsh("resume", "g")
	must(t, err)

	health, err := g.Examine(l.A)
	must(t, err)
	if health.DamagedMemory != 1 || health.DamagedDisk != 2 {
		t.Errorf("found %+v, want 1 damaged page in memory and 2 on disk", health)
	}
	if g.Verify(l.A) == nil {
		t.Error("Verify passed a damaged guest")
	}
}

// damageMemory changes one byte in every copy of page 700 of a region.
func damageMemory(t *testing.T, h *lab.Host, domain string, ramSize int64) {
	t.Helper()
	pid, err := h.QEMUPID(domain)
	must(t, err)
	maps, err := os.ReadFile(h.Path("/proc/" + pid + "/maps"))
	must(t, err)
	memory, err := os.OpenFile(h.Path("/proc/"+pid+"/mem"), os.O_RDWR, 0)
	must(t, err)
	defer memory.Close()
	for line := range strings.Lines(string(maps)) {
		var from, to int64
		if _, err := fmt.Sscanf(line, "%x-%x rw-p", &from, &to); err != nil || to-from < ramSize {
			continue
		}
		page := make([]byte, pattern.PageSize)
		for at := from; at < to; at += pattern.PageSize {
			_, err := memory.ReadAt(page, at)
			must(t, err)
			if bytes.HasPrefix(page, []byte(pattern.Magic)) && bytes.HasPrefix(page[16:], []byte{700 % 256, 700 / 256}) {
				_, err = memory.WriteAt([]byte{^page[2000]}, at+2000)
				must(t, err)
			}
		}
	}
}
