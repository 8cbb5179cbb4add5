import subprocess

from tests import needs


def write_certificate(folder, name, days=2):
    """Returns the paths of a self-signed certificate and its key. With negative `days` it has expired."""
    certificate, key, request = (folder / f"{name}.{ending}" for ending in ("pem", "key", "csr"))
    new = f"req -new -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name}".split()
    sign = ["x509", "-req", "-in", request, "-signkey", key, "-days", str(days), "-out", certificate]
    for arguments in ([*new, "-keyout", key, "-out", request], sign):
        subprocess.run([needs.program("openssl"), *arguments], check=True, capture_output=True)
    return certificate, key
