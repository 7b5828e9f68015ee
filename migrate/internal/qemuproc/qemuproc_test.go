package qemuproc

import (
	"net"
	"os"
	"slices"
	"testing"

	"handoff/storage"
)

func TestQEMUsLogTellsItsFate(t *testing.T) {
	const before = "08:00: initiating migration\n08:01: shutting down, reason=migrated\n" +
		"09:00: starting up\n10:00: initiating migration\n"
	line := lastMigration(before)
	for after, want := range map[string]bool{
		"": false,
		"10:01: shutting down, reason=migrated\n":                                true,
		"noise\n10:01: shutting down, reason=migrated\n11:00: starting up\n":     true,
		"10:30: shutting down, reason=shutdown\n":                                false,
		"10:30: initiating migration\n10:31: shutting down, reason=migrated\n":   false,
		"10:30: shutting down, reason=crashed\n: shutting down, reason=migrated": false,
	} {
		if got := endedByMigration(before+after, line); got != want {
			t.Errorf("%q: got %t", after, got)
		}
	}
	if endedByMigration("10:01: shutting down, reason=migrated\n", line) {
		t.Error("a rotated log was believed")
	}
}

// A guest that ran again, or was migrated again, must never pass for one that this migration ended.
func FuzzLog(f *testing.F) {
	f.Add("noise\n")
	f.Add("10:01: shutting down, reason=migrated")
	f.Fuzz(func(t *testing.T, noise string) {
		const line, end = "10:00" + migrationLine, "\n11:00: shutting down, reason=migrated\n"
		for _, since := range []string{"10:30" + migrationLine, "10:30: shutting down, reason=destroyed\n"} {
			if endedByMigration(line+since+noise+end, line) {
				t.Errorf("it was believed after %q", since)
			}
		}
	})
}

func TestEqualBlocksAreInQEMUsOrder(t *testing.T) {
	const gib = 1 << 30
	firstNode := storage.Extent{Offset: 90 * gib, Length: 4 * gib}
	secondNode := storage.Extent{Offset: 80 * gib, Length: 4 * gib}
	codeBuffer := storage.Extent{Offset: 70 * gib, Length: gib}
	got := blocksAmong([]storage.Extent{codeBuffer, secondNode, firstNode}, 8*gib)
	if !slices.Equal(got, []storage.Extent{firstNode, secondNode}) {
		t.Errorf("got %v", got)
	}
	if got := blocksAmong([]storage.Extent{firstNode}, gib); got != nil {
		t.Errorf("%v was taken for a smaller guest's memory", got)
	}
}

func TestConnectionIsTracedToItsProcess(t *testing.T) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	dialled, err := net.Dial("tcp4", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer dialled.Close()
	accepted, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer accepted.Close()
	other, found := otherEnd(accepted)
	self, parent := Process{PID: os.Getpid()}, Process{PID: os.Getppid()}
	if !found || other.uid != uint64(os.Geteuid()) ||
		self.descriptorOf(other.inode) < 0 || parent.descriptorOf(other.inode) >= 0 {
		t.Errorf("the other end is %+v, found: %t", other, found)
	}
}
