version: "2"

run:
  build-tags: [product, hosts, kernel]

linters:
  default: standard
  enable: [depguard, errorlint, forbidigo, gocritic, misspell, nilerr, nolintlint, revive, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      # Closing and clearing up after a reader, or after an error that is being returned.
      exclude-functions:
        - (io.Closer).Close
        - (*os.File).Close
        - (*os.Root).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (net.PacketConn).Close
        - (*net.TCPListener).Close
        - (*net.conn).Close
        - (*net.UnixListener).Close
        - (*crypto/tls.Conn).Close
        - (*net/http.Server).Close
        - (*io.PipeWriter).Close
        - (*handoff/storage.Image).Close
        - golang.org/x/sys/unix.Close
        - os.Remove
        - os.RemoveAll
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^(os|unix|syscall)\.(Remove|RemoveAll|Rename.*|Truncate|Unlink.*|Rmdir|Unmount)$
          msg: internal/owned proves that a thing is ours before it destroys it
    depguard:
      rules:
        reduce:
          files: ["**/reduce/**"]
          list-mode: lax
          allow: [handoff/reduce]
          deny: [{pkg: handoff/, desc: the reducer imports nothing of ours}]
        adapt:
          files: ["**/adapt/*.go"]
          list-mode: lax
          allow: [handoff/reduce]
          deny:
            - {pkg: handoff/, desc: adapt knows only the reducer's modes}
            - {pkg: os, desc: adapt does no I/O}
            - {pkg: net, desc: adapt does no I/O}
        storage:
          files: ["**/storage/**"]
          list-mode: lax
          allow: [handoff/storage, handoff/reduce, handoff/internal/detached, handoff/internal/durable, handoff/internal/holes, handoff/internal/luks, handoff/internal/owned, handoff/internal/qcow2, handoff/internal/sharing]
          deny: [{pkg: handoff/, desc: storage knows only the reducer}]
        wire-formats:
          files: ["**/migrate/*/*.go", "!**/migrate/internal/**", "!**/migrate/link/**"]
          list-mode: lax
          allow: [handoff/reduce]
          deny: [{pkg: handoff/, desc: a wire format knows only the block model}]
        link:
          files: ["**/internal/link/**"]
          deny: [{pkg: handoff/, desc: the link imports nothing of ours}]
        below-migrate:
          files: ["**/internal/**", "!**/migrate/internal/**", "!**/storage/internal/**", "!**/internal/app/**", "!**/internal/lab/**"]
          deny:
            - {pkg: handoff/migrate, desc: migrate stands on this package}
            - {pkg: handoff/storage, desc: storage stands on this package}
            - {pkg: handoff/hook, desc: the hook stands on this package}
        below-the-app:
          files: ["!**/cmd/**", "!**/internal/app/**", "!**/internal/lab/**"]
          deny: [{pkg: handoff/internal/app, desc: only commands stand on the app}]
        outside-the-lab:
          files: ["!**/internal/lab/**"]
          deny: [{pkg: handoff/internal/lab, desc: the product knows nothing of its lab}]
        beneath-the-front:
          files: ["**/migrate/internal/**"]
          deny:
            - {pkg: handoff/migrate/internal/source, desc: only the front knows the source}
            - {pkg: handoff/migrate/internal/destination, desc: only the front knows the destination}
        hook:
          files: ["**/hook/*.go"]
          list-mode: lax
          allow: [handoff/internal/]
          deny: [{pkg: handoff/, desc: the hook is a thin client}]
        binding:
          files: ["!**/internal/virt/*.go"]
          deny: [{pkg: github.com/digitalocean/go-libvirt, desc: only internal/virt knows the binding}]
  exclusions:
    rules:
      - path: _test\.go$|^internal/(owned|lab)/
        linters: [forbidigo]

formatters:
  enable: [gofmt]
