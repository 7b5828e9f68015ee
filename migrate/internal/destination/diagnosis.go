package destination

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"time"

	"handoff/migrate/rpc"
)

const (
	// libvirt needs a moment to notice that QEMU has died, and to read why.
	diagnoseAfter = 300 * time.Millisecond
	diagnoseLimit = 3 * time.Second
)

// errQEMU marks a failure that libvirt may be able to explain better.
var errQEMU = errors.New("QEMU stopped taking the guest")

func blameQEMU(err error) error {
	if err == nil {
		return nil
	}
	if isBroken(err) {
		return fmt.Errorf("%w: it closed its connection", errQEMU)
	}
	return fmt.Errorf("%w: %v", errQEMU, err) //nolint:errorlint // A libvirt error inside would be reported alone.
}

func isBroken(err error) bool {
	signs := []error{io.EOF, io.ErrUnexpectedEOF, syscall.EPIPE, syscall.ECONNRESET, syscall.ECONNREFUSED}
	return slices.ContainsFunc(signs, func(sign error) bool { return errors.Is(err, sign) })
}

// blameIfBroken is for a connection to QEMU that also has errors of other kinds, such as a full disk.
func blameIfBroken(err error) error {
	if isBroken(err) {
		return blameQEMU(err)
	}
	return err
}

// diagnose returns the best account of a failure of QEMU's.
func (q *incomingQEMU) diagnose(g *guest, cause error) error {
	time.Sleep(diagnoseAfter)
	if q.process.PID != 0 && !q.process.Lives() {
		return q.explainEnd()
	}
	// libvirt answers a cancelled migration with what it knows.
	deadline := time.AfterFunc(diagnoseLimit, q.close)
	defer deadline.Stop()
	cancel := &rpc.Migration{Flags: g.migration.Flags, Cancelled: true}
	cancel.Set(rpc.DomainName, g.Name)
	_, err := q.finish(cancel)
	if _, isLibvirts := errors.AsType[*rpc.Error](err); isLibvirts && !rpc.IsCancelled(err) {
		cause = err
	}
	return q.addLastWords(cause)
}

// explainEnd is for a QEMU that has ended by itself.
func (q *incomingQEMU) explainEnd() error { return q.addLastWords(errQEMUEnded) }

func (q *incomingQEMU) addLastWords(cause error) error {
	words := q.process.LastWords(q.logSize)
	if words == "" || strings.Contains(cause.Error(), words) {
		return cause
	}
	return fmt.Errorf("%v; QEMU's log ends: %s", cause, words) //nolint:errorlint // A libvirt error inside would be reported alone.
}
