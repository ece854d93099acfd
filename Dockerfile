FROM python:3.13-slim AS build
RUN python -m venv /opt/bmsd
COPY . /source
RUN /opt/bmsd/bin/pip install --no-cache-dir --prefer-binary /source

FROM python:3.13-slim
COPY --from=build /opt/bmsd /opt/bmsd
RUN useradd --uid 9470 --user-group --no-create-home bmsd && install -d -o bmsd -g bmsd /var/lib/bmsd
ENV PATH=/opt/bmsd/bin:$PATH STATE_DIRECTORY=/var/lib/bmsd OPENBLAS_NUM_THREADS=1
USER 9470:9470
VOLUME /var/lib/bmsd
ENTRYPOINT ["bmsd"]
CMD ["run", "--config", "/etc/bmsd/bmsd.toml"]
