"""An MIT Kerberos KDC with a realm of its own."""

from pathlib import Path
from typing import Self

from harness.process import Process, accepts, free_port, run

REALM = "BUCKETBELL.TEST"


class Kdc:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, port = folder, free_port()
        self.config = folder / "krb5.conf"
        self.config.write_text(f"""
[libdefaults]
default_realm = {REALM}
rdns = false
dns_canonicalize_hostname = false
qualify_shortname = ""
dns_lookup_kdc = false
dns_lookup_realm = false
udp_preference_limit = 1
[kdcdefaults]
kdc_listen = 127.0.0.1:{port}
kdc_tcp_listen = 127.0.0.1:{port}
[realms]
{REALM} = {{
  kdc = 127.0.0.1:{port}
  database_name = {folder}/principals
  key_stash_file = {folder}/stash
}}
""")
        self._env = {"KRB5_CONFIG": str(self.config), "KRB5_KDC_PROFILE": str(self.config)}
        run("/usr/sbin/kdb5_util", "create", "-s", "-P", "master-password", env=self._env)
        self.process = Process(["/usr/sbin/krb5kdc", "-n"], folder / "kdc.log", self._env)
        self.process.wait_until(lambda: accepts(port), "the KDC's port")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()

    def keytab(self, principal: str) -> Path:
        """Creates the principal, and returns its keys."""
        path = self._folder / f"{principal.replace('/', '-')}.keytab"
        run("/usr/sbin/kadmin.local", "addprinc", "-randkey", principal, env=self._env)
        run("/usr/sbin/kadmin.local", "ktadd", "-k", path, principal, env=self._env)
        return path
