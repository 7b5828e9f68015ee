package e2e

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// QEMU counts each checkpoint's bitmap as data still to send, until the very end.
func TestGuestWithCheckpointsMoves(t *testing.T) {
	t.Parallel()
	for name, root := range map[string]string{"oldest": "", "10": lab.Cache("debian13"), "newest": lab.Cache("newest")} {
		t.Run(name, func(t *testing.T) {
			if name == "10" {
				inFullSuiteOnly(t)
			}
			test := newSite(t, lab.Options{RootA: root, RootB: root}).cases()
			for path, flags := range paths {
				test(path, func(s *site) {
					s.sh(s.A, `qemu-img create -q -f qcow2 "$1" 100G`, diskPath)
					s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2", Unmap: true}), path == "tunnelled")
					s.sh(s.A, `for name in c1 c2 c3; do virsh checkpoint-create-as g $name; done`)
					s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 50G 1M")
					s.must(s.outcome(s.migrateInBackground(s.A, "g", flags...)))
					s.t.Logf("down for %.2f s", s.record(s.A).DowntimeSeconds)
					if state := s.state(s.B, "g"); state != "running" {
						s.t.Errorf("the guest arrived %s", state)
					}
					s.readsInQEMU(s.B, "virtio-disk0", "read -P 1 50G 1M")
					s.virsh(s.B, "destroy", "g")
					if info := s.run(s.B, "qemu-img", "info", diskPath); strings.Count(info, "name: c") != 3 || strings.Contains(info, "in-use") {
						s.t.Errorf("the checkpoints arrived as\n%s", info)
					}
				})
			}
		})
	}
}

func (s *site) signal(h *lab.Host, signal, pid string) error {
	_, err := h.Run("sh", "-c", `kill -"$0" "$1"`, signal, pid)
	return err
}

func (s *site) freezeQEMU(h *lab.Host) error {
	pid, err := h.QEMUPID("g")
	if err != nil {
		return err
	}
	return s.signal(h, "STOP", pid)
}

func TestEveryWaitEnds(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	scenario := func(name, settings string, run func(s *site)) {
		s.configure(settings)
		passed := t.Run(name, func(t *testing.T) {
			s := s.in(t)
			run(s)
			s.settled()
			if here, there := s.state(s.A, "g"), s.state(s.B, "g"); here != "running" || there != "absent" {
				t.Errorf("the guest is %s at the source and %s at the destination", here, there)
			}
			if limit := s.virsh(s.A, "migrate-getmaxdowntime", "g"); limit != "300" {
				t.Errorf("QEMU's limit was left at %s ms", limit)
			}
		})
		if !passed {
			t.FailNow()
		}
	}

	// The destination's libvirtd stays in Prepare for as long as this hook waits.
	const hook = "#!/bin/sh\ncat >/dev/null\n[ $2 = start ] && [ -e /run/stall ] && touch /run/stalled &&\n" +
		"timeout 300 sh -c 'while [ -e /run/stall ]; do sleep 0.1; done'\nexit 0\n"
	s.must(os.WriteFile(s.B.Path("/etc/libvirt/hooks/qemu.d/stall"), []byte(hook), 0o755))
	s.sh(s.B, `kill -HUP "$(cat /run/libvirtd.lab-pid)"`)
	stallInPrepare := func(s *site, then func(), words ...string) {
		s.sh(s.B, "rm -f /run/stalled; touch /run/stall")
		defer s.run(s.B, "rm", "/run/stall")
		result := s.migrateInBackground(s.A, "g", copyAll...)
		s.eventually(func() error {
			_, err := os.Stat(s.B.Path("/run/stalled"))
			return err
		})
		then()
		s.mustFail(s.outcome(result), words...)
		s.awaitPhase(s.B, control.Settling)
	}
	scenario("Prepare outlasts link_timeout", `link_timeout = "3s"`, func(s *site) {
		stallInPrepare(s, func() {}, "libvirt has not answered")
	})
	scenario("an abort during Prepare", "", func(s *site) {
		stallInPrepare(s, func() { s.run(s.A, "handoff", "abort", "g") }, "aborted")
	})
	scenario("virsh dies during Prepare", "", func(s *site) {
		stallInPrepare(s, func() { s.sh(s.A, `kill -KILL "$(cat /run/virsh.lab-pid)"`) })
	})

	for path, flags := range paths {
		if !full && path == "tunnelled" {
			continue
		}
		scenario("the destination's QEMU freezes with the guest paused/"+path, `paused_timeout = "2s"`, func(s *site) {
			disarm := s.trap(fault.Paused, func() error { return s.freezeQEMU(s.B) })
			s.mustFail(s.outcome(s.migrateInBackground(s.A, "g", flags...)), "with the guest paused")
			disarm()
		})
	}
}

func TestFailureToResumeComesBeforeTheCommit(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	disarm := s.trap(fault.FinishSent, func() error {
		if err := s.B.Spawn("writer", "stdbuf", "-oL", "qemu-io", "-f", "raw", diskPath, "-c", "length", "-c", "sleep 5000"); err != nil {
			return err
		}
		return lab.Await(settleLimit, func() error {
			_, err := s.B.Run("grep", "-q", "MiB", "/var/log/writer.log")
			return err
		})
	})
	s.mustFail(s.tryMigrate(s.A, "g", tunnelled...), "another program")
	disarm()
	if state := s.state(s.A, "g"); state != "running" {
		t.Errorf("the guest is %s", state)
	}
}

// The abort has to reach QEMU while it stops the guest, and be served the moment that is done.
func TestAbortAsTheGuestStops(t *testing.T) {
	inFullSuiteOnly(t)
	if usualRoot != "" {
		t.Skip("a newer QEMU does not say that it has stopped while its disk is frozen, so the moment cannot be found")
	}
	s := newSite(t, lab.Options{})
	s.configure(`mode = "s2"`)
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)
	qemu, err := s.A.QEMUPID("g")
	s.must(err)
	diskServer := s.diskServerPID(s.A)

	// With its disk frozen, QEMU cannot finish stopping the guest. On one core, its main thread then
	// runs as soon as the migration's thread lets go of the lock. The trap keeps our own queries away.
	const script = `
		kill -STOP $2; sleep 0.3; virsh migrate-setmaxdowntime g 2000000
		timeout 60 sh -c 'until virsh domstate g | grep -q paused; do sleep 0.1; done'
		taskset -a -p 1 $1
		for thread in $(ls /proc/$1/task); do [ $thread = $1 ] || chrt --idle -p 0 $thread || true; done
		virsh domjobabort g & sleep 1; kill -CONT $2; wait
		for thread in $(ls /proc/$1/task); do chrt --other -p 0 $thread || true; done`
	disarm := s.trap(fault.FirstPass, func() error {
		_, err := s.A.Run("sh", "-ec", script, "sh", qemu, diskServer)
		return err
	})
	err = s.outcome(s.migrateInBackground(s.A, "g", append([]string{"--bandwidth", "10"}, copyAll...)...))
	disarm()
	s.mustFail(err)
	s.settled()
	s.must(g.Verify(s.A))
	t.Log(s.sh(s.A, `grep -o 'warning=".*woken' /var/log/handoff.log || true`))
	s.logged(s.A, "told QEMU to take the guest's images back")
}

// loseCancelled is preloaded into QEMU, and keeps the event of a cancelled migration from libvirt.
const loseCancelled = `
#define _GNU_SOURCE
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t sendmsg(int socket, const struct msghdr *message, int flags)
{
	static const char event[] = "\"MIGRATION\", \"data\": {\"status\": \"cancelled\"";
	const struct iovec *text = message->msg_iov;
	if (message->msg_iovlen == 1 && memmem(text->iov_base, text->iov_len, event, strlen(event)))
		return text->iov_len;
	return syscall(SYS_sendmsg, socket, message, flags);
}`

// libvirt loses the event in a race that cannot be arranged, so here QEMU does not send it.
func TestLibvirtThatMissesTheEndOfAMigrationIsToldAgain(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	library, emulator := s.Dir+"/lose.so", s.Dir+"/bin/losing-qemu"
	compile := exec.Command("gcc", "-shared", "-fPIC", "-x", "c", "-o", library, "-")
	compile.Stdin = strings.NewReader(loseCancelled)
	s.must(compile.Run())
	s.sh(s.A, `sed "s|LD_PRELOAD='|&$1 |" "$3/bin/qemu-system-x86_64" >"$2"; chmod 755 "$1" "$2"`, library, emulator, s.Dir)
	spec := smallSpec("g")
	spec.Edit = func(d *libvirtxml.Domain) { d.Devices.Emulator = emulator }
	s.configure(`mode = "s2"`)
	g := s.start(s.A, spec, false)

	result := s.migrateInBackground(s.A, "g", "--live", "--bandwidth", "1")
	s.awaitSentBytes(mib)
	s.virsh(s.A, "domjobabort", "g")
	s.mustFail(s.outcome(result))
	s.settled()
	s.logged(s.A, "had to be told again")
	s.must(g.Verify(s.A))
	s.move(g, s.A, "--live")
}

func TestAbortsAtRandomMoments(t *testing.T) {
	// About one abort in some hundreds meets a race within libvirt 9.0, which only the full suite looks for.
	aborts, options := 4, lab.Options{RootA: lab.Cache("newest"), RootB: lab.Cache("newest")}
	if full {
		aborts, options = 300, lab.Options{}
	}
	s := newSite(t, options)
	s.configure(`disk_directories = ["/dev/vg"]`)
	s.attachVolume(s.A)
	target := s.attachVolume(s.B)
	s.fillDevice(s.A)
	s.startOnDevice()
	began := time.Now()
	s.migrate(s.A, "g", copyAll...)
	whole := time.Since(began)

	random, slowest, aborted := rand.New(rand.NewPCG(1, 2)), time.Duration(0), 0
	for moved := true; aborted < aborts; {
		if moved {
			s.virsh(s.B, "destroy", "g")
			s.run(s.B, "blkdiscard", "-f", devicePath)
			s.virsh(s.A, "start", "g")
		}
		flags := [][]string{copyAll, copyInc}[random.IntN(2)]
		result := s.migrateInBackground(s.A, "g", flags...)
		time.Sleep(time.Duration(random.Int64N(int64(whole))))
		asked := time.Now()
		_, _ = s.A.Virsh("domjobabort", "g") // It is refused if it is too early or too late.
		err := s.outcome(result)
		s.settled()
		moved = err == nil
		if moved {
			whole = whole * 9 / 10
			s.sameContent(devicePath)
			continue
		}
		aborted++
		whole = whole * 51 / 50
		slowest = max(slowest, time.Since(asked))
		if state := s.state(s.A, "g"); state != "running" || !isBlank(s.content(target)) {
			t.Fatalf("the guest is %s, or its copy was left, after: %v", state, err)
		}
	}
	t.Logf("the slowest of %d aborts was cleared up after %s", aborts, slowest)
}
