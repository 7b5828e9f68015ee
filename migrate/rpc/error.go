package rpc

import "errors"

const (
	codeOperationFailed = 9
	codeFinishOK        = 93
	// libvirt lets the error of a cancelled Finish replace its own vague one
	// only if it comes from the QEMU driver.
	fromQEMU   = 10
	levelError = 2
)

// An Error is a libvirt error, as it was on the wire.
type Error struct {
	Encoded []byte `json:"encoded"`
}

func newError(code uint32, message string) *Error {
	var e encoder
	e.words(code, fromQEMU)
	e.optional(message)
	e.words(levelError, 0, 0, 0, 0, 0, 0, 0)
	return &Error{e}
}

// AsError returns libvirt's own error if err holds one, and otherwise makes one
// that says it is ours. It returns nil for nil.
func AsError(err error) *Error {
	if err == nil {
		return nil
	}
	if own, ok := errors.AsType[*Error](err); ok {
		return own
	}
	return newError(codeOperationFailed, "handoff: "+err.Error())
}

// Cancelled is how a destination says that it had no trouble of its own with a
// migration that the source gave up.
func Cancelled() *Error { return newError(codeFinishOK, "migration successfully aborted") }

// IsCancelled reports whether err is such an answer.
func IsCancelled(err error) bool {
	own, ok := errors.AsType[*Error](err)
	return ok && (&decoder{rest: own.Encoded}).word() == codeFinishOK
}

func (e *Error) Error() string {
	d := decoder{rest: e.Encoded}
	d.take(8)
	if message := d.optional(); d.err == nil && message != "" {
		return message
	}
	return "libvirt gave an error without a message"
}
