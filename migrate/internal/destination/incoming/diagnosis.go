package incoming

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

// ErrFailed marks a failure that Diagnose may be able to explain better.
var ErrFailed = errors.New("QEMU stopped taking the guest")

var errEnded = errors.New("the guest's QEMU has ended")

// MarkFailure wraps an error of a connection to QEMU in ErrFailed. It returns nil for nil.
func MarkFailure(err error) error {
	if err == nil {
		return nil
	}
	if isBroken(err) {
		return fmt.Errorf("%w: it closed its connection", ErrFailed)
	}
	return fmt.Errorf("%w: %v", ErrFailed, err) //nolint:errorlint // A libvirt error inside would be reported alone.
}

func isBroken(err error) bool {
	signs := []error{io.EOF, io.ErrUnexpectedEOF, syscall.EPIPE, syscall.ECONNRESET, syscall.ECONNREFUSED}
	return slices.ContainsFunc(signs, func(sign error) bool { return errors.Is(err, sign) })
}

// MarkIfBroken is for a connection to QEMU that also has errors of other kinds, such as a full disk.
func MarkIfBroken(err error) error {
	if isBroken(err) {
		return MarkFailure(err)
	}
	return err
}

// Diagnose returns the best account of a failure of QEMU's.
func (q *QEMU) Diagnose(domain string, flags rpc.Flags, cause error) error {
	time.Sleep(diagnoseAfter)
	if q.process.PID != 0 && !q.process.Lives() {
		return q.ExplainEnd()
	}
	// libvirt answers a cancelled migration with what it knows.
	deadline := time.AfterFunc(diagnoseLimit, q.Close)
	defer deadline.Stop()
	cancel := &rpc.Migration{Flags: flags, Cancelled: true}
	cancel.Set(rpc.DomainName, domain)
	_, err := q.Finish(cancel)
	if _, isLibvirts := errors.AsType[*rpc.Error](err); isLibvirts && !rpc.IsCancelled(err) {
		cause = err
	}
	return q.AddLogTail(cause)
}

// ExplainEnd is for a QEMU that has ended by itself.
func (q *QEMU) ExplainEnd() error { return q.AddLogTail(errEnded) }

// AddLogTail adds the last lines that QEMU has logged, unless the error has them already.
func (q *QEMU) AddLogTail(cause error) error {
	tail := q.process.LogTail(q.logSize)
	if tail == "" || strings.Contains(cause.Error(), tail) {
		return cause
	}
	//nolint:errorlint // A libvirt error inside would be reported alone.
	return fmt.Errorf("%v; QEMU's log ends: %s", cause, tail)
}
