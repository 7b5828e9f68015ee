package presend

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"testing/synctest"
	"unsafe"

	"golang.org/x/sys/unix"

	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/qemuproc"
	"handoff/storage"
)

// Tests with a fake libvirt do not run in parallel.

func domainXML(devices string) string {
	return fmt.Sprintf("<domain><name>g</name><uuid>%s</uuid><memory>1048576</memory><devices>%s</devices></domain>",
		uuid, devices)
}

func TestWarmFindsTheGuestByItsNameOrUUID(t *testing.T) {
	p := newPair(t)
	libvirt := hosttest.NewLibvirt(t)
	libvirt.Refuse(hosttest.ListAllDomains, "the peer must not take the sender's domain for one of its own")
	libvirt.Create(domainXML(`<disk type="file" device="disk"><driver name="qemu" type="raw"/>` +
		`<source file="` + p.addDisk(noise(1, mib)) + `"/><target dev="vda"/></disk>`))
	for _, try := range []struct {
		key      string
		wantSent int64
	}{{"g", mib}, {uuid, 0}} {
		receipt, err := p.Warm(t.Context(), try.key)
		must(t, err)
		p.awaitPeer()
		expectAbout(t, "sent for "+try.key, receipt.Sent, try.wantSent)
	}
	if state := libvirt.Domain().State; state != hosttest.Running {
		t.Errorf("the guest is %s", state)
	}
}

func TestGuestThatCannotBeReadNowIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(*hosttest.Libvirt)
		want    error
	}{
		"unknown":  {func(*hosttest.Libvirt) {}, ErrNotRunning},
		"shut off": {func(l *hosttest.Libvirt) { l.Define(domainXML("")) }, ErrNotRunning},
		"being saved": {func(l *hosttest.Libvirt) {
			l.Create(domainXML(""))
			l.Edit(func(domain *hosttest.Domain) { domain.HasJob = true })
		}, ErrMigrating},
	} {
		t.Run(name, func(t *testing.T) {
			c.arrange(hosttest.NewLibvirt(t))
			sender := Sender{Host: hosttest.NewHost(t), Peer: "b"}
			_, warmErr := sender.Warm(t.Context(), "g")
			_, estimateErr := sender.Estimate(t.Context(), "g")
			if !errors.Is(warmErr, c.want) || !errors.Is(estimateErr, c.want) {
				t.Errorf("got %v and %v", warmErr, estimateErr)
			}
		})
	}
}

func TestGuestThatAMoveHasIsNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := hosttest.NewHost(t)
		lock, err := host.Guests().Lock(t.Context(), uuid, 0)
		must(t, err)
		if err := awaitIdle(t.Context(), host, uuid); !errors.Is(err, ErrMigrating) {
			t.Errorf("got %v", err)
		}
		lock.Release()
		must(t, awaitIdle(t.Context(), host, uuid))
	})
}

func TestGuestWhoseArrivalIsNotSettledIsNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := hosttest.NewHost(t)
		handoff := journal.Handoff{ID: journal.NewID(), Domain: "g", UUID: uuid, Peer: "b"}
		record := journal.Incoming{Handoff: handoff, State: commit.DestinationState{Held: true}}
		must(t, host.Journal().Begin(record, nil))
		if err := awaitIdle(t.Context(), host, uuid); !errors.Is(err, ErrMigrating) {
			t.Errorf("got %v", err)
		}
	})
}

// addMemory gives the guest a mapping of this process for its memory.
func (p *pair) addMemory(size int) []byte {
	p.t.Helper()
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(p.t, err)
	p.t.Cleanup(func() { must(p.t, unix.Munmap(memory)) })
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // It fails only on a kernel that has no huge pages.
	status := fmt.Appendf(nil, "<domstatus pid='%d'/>", os.Getpid())
	must(p.t, os.WriteFile(qemuproc.StatusDir+"/"+p.t.Name()+".xml", status, 0o600))
	p.qemu, err = qemuproc.Find(p.t.Name())
	must(p.t, err)
	p.memory = p.qemu.FindMemory(0)
	p.memory.Blocks = []storage.Extent{{Offset: int64(uintptr(unsafe.Pointer(&memory[0]))), Length: int64(size)}}
	return memory
}

func TestWarmSendsTheMemoryThatTheGuestHasUsed(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	memory := p.addMemory(64 * mib)
	copy(memory[8*mib:], noise(1, 2*mib))
	first := p.mustWarm()
	expectAbout(t, "read", first.Input, 2*mib)
	expectAbout(t, "sent", first.Sent, 2*mib)
	if first.Warning != "" {
		t.Error(first.Warning)
	}

	copy(memory[9*mib:], noise(2, mib))
	expectAbout(t, "sent after half has changed", p.mustWarm().Sent, mib)
}

func TestEstimateLeavesTheBalloonAsItWas(t *testing.T) {
	for name, c := range map[string]struct {
		balloon     *domxml.Balloon
		wantFree    int64
		wantPeriods string
	}{
		"none":               {nil, 0, "[]"},
		"reports free pages": {&domxml.Balloon{ReportsFreePages: true}, 0, "[]"},
		"polled":             {&domxml.Balloon{StatsPeriod: 10}, 5 * mib, "[]"},
		"not polled":         {&domxml.Balloon{}, 5 * mib, "[1 0]"},
	} {
		t.Run(name, func(t *testing.T) {
			libvirt, guests := hosttest.NewLibvirt(t), hosttest.NewHost(t).Guests()
			libvirt.Create(domainXML(""))
			libvirt.Edit(func(domain *hosttest.Domain) { domain.FreeMemory = 5 * mib })
			isNoted := func() bool {
				record, err := guests.Load(uuid)
				must(t, err)
				return record.PollsBalloon
			}
			result := watchFreeMemory(t.Context(), guests, &domxml.Definition{UUID: uuid, Balloon: c.balloon})
			if isTurnedOn := len(libvirt.Domain().BalloonPeriods) > 0; isNoted() != isTurnedOn {
				t.Errorf("polling has been turned on (%t), and the guest's record disagrees", isTurnedOn)
			}
			free := result()
			periods := fmt.Sprint(libvirt.Domain().BalloonPeriods)
			if free != c.wantFree || periods != c.wantPeriods || isNoted() {
				t.Errorf("%d bytes are free, the periods were %s, and polling is noted: %t", free, periods, isNoted())
			}
		})
	}
}
