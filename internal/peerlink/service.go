package peerlink

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/config"
	"handoff/internal/link"
)

// A command opens one connection to Socket for each connection that it wants to a peer:
//
//  1. It sends a request, and the daemon answers with a reply and the descriptor of a TCP socket.
//  2. It speaks TLS with the peer on that socket itself. Before it writes bulk data, it sends the daemon a
//     link.Demand and reads a link.Grant.
//  3. When it hangs up, the daemon closes its own copy of the socket.

// Socket is where the daemon serves commands. It keeps the bounds of messages. Its name has the protocol's version,
// so a command of another release finds none, and dials for itself.
const Socket = config.RunDir + "/links-1.sock"

// Network is that of Socket.
const Network = "unixpacket"

const maxMessage = 16 << 10

type request struct {
	Peer string `json:"peer"`
	// Address is what the command has read in the peer's file.
	Address string       `json:"address"`
	Attempt link.Attempt `json:"attempt"`
}

type reply struct {
	// IsUnknown means that the daemon has not read that file yet.
	IsUnknown bool   `json:"unknown,omitempty"`
	Failure   string `json:"failure,omitempty"`
	// Cause is 1 for the first of finalCauses, and 0 for none of them.
	Cause         int  `json:"cause,omitempty"`
	HasOtherPaths bool `json:"other_paths,omitempty"`
}

// ServeCommand serves a connection to Socket until it ends.
func (l *Links) ServeCommand(conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(l.ctx, func() { conn.Close() })()
	command, isUnix := conn.(*net.UnixConn)
	var asked request
	if !isUnix || json.NewDecoder(bufio.NewReaderSize(conn, maxMessage)).Decode(&asked) != nil {
		return
	}
	// By the time of a redial, it is the command whose reading may be old.
	peer, isKnown := l.current().PeerNamed(asked.Peer)
	if !isKnown || peer.Address != asked.Address && !asked.Attempt.IsRedial {
		_ = send(command, reply{IsUnknown: true}, nil) // The command also dials for itself if it hears nothing.
		return
	}
	c, err := l.connect(l.ctx, asked.Peer, asked.Attempt)
	if err != nil {
		cause := slices.IndexFunc(finalCauses, func(cause error) bool { return errors.Is(err, cause) })
		_ = send(command, reply{Failure: err.Error(), Cause: cause + 1}, nil)
		return
	}
	defer c.Close()
	isSent := onSocket(c.TCPConn, func(fd int) error {
		return send(command, reply{HasOtherPaths: c.hasOtherPaths}, unix.UnixRights(fd))
	})
	for isSent {
		var demand link.Demand
		if binary.Read(command, binary.BigEndian, &demand) != nil {
			return
		}
		isSent = binary.Write(command, binary.BigEndian, c.Ask(demand)) == nil
	}
}

func send(command *net.UnixConn, answer reply, rights []byte) error {
	message, err := json.Marshal(answer)
	if err == nil {
		_, _, err = command.WriteMsgUnix(message, rights, nil)
	}
	return err
}
